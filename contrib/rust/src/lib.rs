//! tmmalloc as Rust's global allocator. C code in the same process keeps its own malloc.
//!
//! ```
//! #[global_allocator]
//! static ALLOCATOR: tmmalloc::TmMalloc = tmmalloc::TmMalloc;
//! # fn main() {}
//! ```
#![no_std]

use core::alloc::{GlobalAlloc, Layout};
use core::ptr;

/// Every block of tmmalloc is aligned to this.
const ALIGNMENT: usize = 16;

extern "C" {
    fn tm_malloc(size: usize) -> *mut u8;
    fn tm_calloc(count: usize, size: usize) -> *mut u8;
    fn tm_aligned_alloc(alignment: usize, size: usize) -> *mut u8;
    fn tm_realloc(block: *mut u8, size: usize) -> *mut u8;
    fn tm_free(block: *mut u8);
}

/// The process heap of tmmalloc. The `TMMALLOC_*` variables apply to it.
#[derive(Clone, Copy, Debug, Default)]
pub struct TmMalloc;

unsafe impl GlobalAlloc for TmMalloc {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if layout.align() <= ALIGNMENT {
            tm_malloc(layout.size())
        } else {
            tm_aligned_alloc(layout.align(), layout.size())
        }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        if layout.align() <= ALIGNMENT {
            return tm_calloc(1, layout.size());
        }
        let block = self.alloc(layout);
        if !block.is_null() {
            ptr::write_bytes(block, 0, layout.size());
        }
        block
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, _: Layout) {
        tm_free(block)
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        if layout.align() <= ALIGNMENT {
            return tm_realloc(block, size);
        }
        // tm_realloc() would not keep the stricter alignment.
        let moved = tm_aligned_alloc(layout.align(), size);
        if !moved.is_null() {
            ptr::copy_nonoverlapping(block, moved, layout.size().min(size));
            tm_free(block);
        }
        moved
    }
}
