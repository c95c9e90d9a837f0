//! The contract of GlobalAlloc, with tmmalloc under the test harness too.

use std::alloc::{GlobalAlloc, Layout};
use std::{slice, thread};

#[global_allocator]
static ALLOCATOR: tmmalloc::TmMalloc = tmmalloc::TmMalloc;

extern "C" {
    fn tm_owns(pointer: *const u8) -> bool;
}

fn layouts() -> impl Iterator<Item = Layout> {
    [1, 16, 32, 4096, 1 << 20]
        .into_iter()
        .flat_map(|alignment| {
            [1, 24, 5000, 300_000].map(|size| Layout::from_size_align(size, alignment).unwrap())
        })
}

unsafe fn holds(block: *mut u8, size: usize, value: u8) -> bool {
    slice::from_raw_parts(block, size)
        .iter()
        .all(|&byte| byte == value)
}

#[test]
fn collections_of_any_thread_live_in_tmmalloc() {
    let words = thread::spawn(|| (0..1000).map(|i| i.to_string()).collect::<Vec<_>>());
    for word in words.join().unwrap() {
        assert!(unsafe { tm_owns(word.as_ptr()) });
    }
}

#[test]
fn zeroed_blocks_are_aligned_and_zero_after_reuse() {
    for layout in layouts().chain(layouts()) {
        unsafe {
            let block = ALLOCATOR.alloc_zeroed(layout);
            assert_eq!(block as usize % layout.align(), 0);
            assert!(holds(block, layout.size(), 0));
            block.write_bytes(0xff, layout.size());
            ALLOCATOR.dealloc(block, layout);
        }
    }
}

#[test]
fn realloc_keeps_alignment_and_contents() {
    for layout in layouts() {
        for size in [1, 100, 400_000] {
            unsafe {
                let block = ALLOCATOR.alloc(layout);
                block.write_bytes(7, layout.size());
                let block = ALLOCATOR.realloc(block, layout, size);
                assert_eq!(block as usize % layout.align(), 0);
                assert!(holds(block, layout.size().min(size), 7));
                ALLOCATOR.dealloc(
                    block,
                    Layout::from_size_align(size, layout.align()).unwrap(),
                );
            }
        }
    }
}

#[test]
#[cfg(target_pointer_width = "64")]
fn a_failed_realloc_leaves_the_block() {
    for layout in layouts() {
        unsafe {
            let block = ALLOCATOR.alloc(layout);
            block.write_bytes(7, layout.size());
            assert!(ALLOCATOR.realloc(block, layout, 1 << 62).is_null());
            assert!(holds(block, layout.size(), 7));
            ALLOCATOR.dealloc(block, layout);
        }
    }
}
