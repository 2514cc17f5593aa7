#include "common/memory.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#define HUGE_PAGE_BYTES (2 * MIB)

static void *or_abort(void *memory)
{
    if (!memory) {
        fputs("out of memory\n", stderr);
        abort();
    }
    return memory;
}

void *allocate_zeroed(size_t count, size_t size)
{
    return or_abort(calloc(max_u64(count, 1), max_u64(size, 1)));
}

void *reallocate(void *memory, size_t count, size_t size)
{
    return or_abort(reallocarray(memory, max_u64(count, 1), max_u64(size, 1)));
}

void *allocate_table(size_t size)
{
    uint8_t *memory = allocate_zeroed(1, size);
    size_t skipped = -(uintptr_t)memory % HUGE_PAGE_BYTES;
    if (size >= skipped + HUGE_PAGE_BYTES)
        madvise(memory + skipped, round_down(size - skipped, HUGE_PAGE_BYTES), MADV_HUGEPAGE);
    return memory;
}

void *allocate_io_buffer(size_t size)
{
    return or_abort(aligned_alloc(IO_ALIGNMENT, round_up(max_u64(size, 1), IO_ALIGNMENT)));
}

char *copy_string(const char *text)
{
    return or_abort(strdup(text));
}

char *format_string(const char *format, ...)
{
    char *text = NULL;
    va_list arguments;
    va_start(arguments, format);
    int length = vasprintf(&text, format, arguments);
    va_end(arguments);
    return or_abort(length < 0 ? NULL : text);
}

void free_indirect(void *pointer_to_pointer)
{
    free(*(void **)pointer_to_pointer);
}

bool is_all_zero(const void *memory, size_t size)
{
    const unsigned char *bytes = memory;
    return size == 0 || (bytes[0] == 0 && memcmp(bytes, bytes + 1, size - 1) == 0);
}
