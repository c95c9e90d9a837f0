/* main.c: a pool of 4 KiB that holds messages of changing lengths, and reports on itself. */
#include <tmmalloc/pool.h>

#include <stdint.h>

enum { MESSAGES = 24, LONGEST = 400, TURNS = 20000 };

void board_print(const char *text);

static char memory[4096];

static struct message {
    unsigned char *bytes; /* each holds the message's index */
    size_t length;
} messages[MESSAGES];

static void print_figure(const char *name, size_t value) {
    char text[24] = {[22] = '\n'}, *first = text + 22;
    do
        *--first = (char)('0' + value % 10);
    while (value /= 10);
    board_print(name);
    board_print(first);
}

static size_t free_bytes(const tm_pool *pool) {
    tm_pool_stats stats;
    tm_pool_get_stats(pool, &stats, sizeof stats);
    return stats.free_bytes;
}

/* A length of 0 drops the message. False if the pool is too full, and then nothing changes. */
static bool resize(tm_pool *pool, size_t index, size_t length) {
    struct message *message = &messages[index];
    unsigned char *bytes = tm_pool_realloc(pool, message->bytes, length);
    if (length && !bytes)
        return false;
    for (size_t i = message->length; i < length; i++)
        bytes[i] = (unsigned char)index;
    *message = (struct message){bytes, length};
    return true;
}

static bool is_intact(size_t index) {
    for (size_t i = 0; i < messages[index].length; i++)
        if (messages[index].bytes[i] != index)
            return false;
    return true;
}

int main(void) {
    tm_pool *pool = tm_pool_create(memory, sizeof memory);
    if (!pool)
        return 1;
    size_t usable = free_bytes(pool), refused = 0;
    uint32_t random = 1;
    for (int turn = 0; turn < TURNS; turn++) {
        random = random * 1664525 + 1013904223;
        size_t index = (random >> 24) % MESSAGES, length = (random >> 8 & 0xFFFF) % LONGEST;
        refused += !resize(pool, index, turn % 4 ? length : 0);
        if (!is_intact(index) || !tm_pool_verify(pool))
            return 1;
    }
    for (size_t index = 0; index < MESSAGES; index++)
        tm_pool_free(pool, messages[index].bytes);
    print_figure("usable bytes: ", usable);
    print_figure("overhead bytes: ", sizeof memory - usable);
    print_figure("requests refused: ", refused);
    return free_bytes(pool) != usable;
}
