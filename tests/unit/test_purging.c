/* test_purging.c: how much one call gives back to the kernel. The measure is the resident pages
 * under the calling thread's system calls, so it rests on none of the heap's own counts. */
#include "heap_tools.h"

#include "os/kernel.h"

static _Thread_local size_t given_back;

__typeof__(tm_os_kernel) __real_tm_os_kernel, __wrap_tm_os_kernel;

long __wrap_tm_os_kernel(long number, const void *start, size_t bytes, size_t third,
                         size_t fourth) {
    if (number == SYS_munmap || (number == SYS_madvise && third == MADV_DONTNEED) ||
        (number == TM_SYS_MMAP && start))
        given_back += resident_pages(start, bytes) * tm_os.page_size;
    else if (number == SYS_mremap && third < bytes)
        given_back += resident_pages((const char *)start + third, bytes - third) * tm_os.page_size;
    return __real_tm_os_kernel(number, start, bytes, third, fourth);
}

#define PROMISED_STEP (256 * KIB)
#define PHASE (48 * MIB)

static size_t step, factor; /* a call may give back step, and factor times its block */
static size_t total;

static void end_call(size_t size) {
    assert_in_range(given_back, 0, step + factor * size);
    total += given_back;
    given_back = 0;
}

static void *checked(void *block, size_t size) {
    assert_non_null(block);
    end_call(size);
    for (size_t at = 0; at < size; at += tm_os.page_size)
        ((char *)block)[at] = 1;
    return block;
}

static void phase(size_t size) {
    size_t count = tm_max(PHASE / size, 1);
    void **blocks = calloc(count, sizeof *blocks);
    for (size_t i = 0; i < count; i++)
        blocks[i] = checked(i % 2 ? tm_malloc(size) : tm_calloc(1, size), size);
    for (size_t i = 0; i < count; i += 2) {
        blocks[i] = tm_realloc(blocks[i], size / 2);
        end_call(size);
    }
    for (size_t i = 0; i < count; i++) {
        tm_free(blocks[i]);
        end_call(size);
    }
    free((void *)blocks);
}

/* Each kind of block is freed in bulk, and the next kind meets what it has left. */
static void check_calls(size_t allowed_step, size_t allowed_factor) {
    static const size_t sizes[] = {3 * MIB, 900, 70 * MIB, 200 * KIB, 40 * MIB, 9 * KIB};
    /* The process's first purge reads its page back, which mincore() would take for memory. */
    tm_os_purge(mmap(NULL, 1, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0), 1);
    step = allowed_step, factor = allowed_factor, given_back = 0;
    set_option("purge_delay", "10ms");
    for (size_t i = 0; i < COUNT_OF(sizes); i++)
        phase(sizes[i]);
    /* This waits for the outcome: a cap must not mean that nothing goes back. */
    while (committed() > 16 * MIB) {
        tm_free(checked(tm_malloc(40), 40));
        end_call(40);
    }
}

static void a_call_gives_back_in_proportion_to_its_block(void) {
    check_calls(PROMISED_STEP, 8);
    assert_true(total > 2 * PHASE);
}

static void purge_step_caps_every_call(void) {
    set_option("purge_step", "1M");
    check_calls(MIB, 0);
    assert_true(total > PHASE / 2);
}

static void purge_step_may_be_less_than_the_usual_step(void) {
    set_option("purge_step", "64K");
    check_calls(64 * KIB, 0);
}

static void a_reserve_implies_the_cap(void) {
    set_option("reserve", "8M");
    check_calls(PROMISED_STEP, 0);
}

static void the_background_thread_implies_the_cap(void) {
    set_option("background", "on");
    check_calls(PROMISED_STEP, 0);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        ISOLATED(a_call_gives_back_in_proportion_to_its_block),
        ISOLATED(purge_step_caps_every_call),
        ISOLATED(purge_step_may_be_less_than_the_usual_step),
        ISOLATED(a_reserve_implies_the_cap),
        ISOLATED(the_background_thread_implies_the_cap),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
