/*
 * Allocation that cannot fail. Every size is bounded by configuration, and a restart loses no
 * acknowledged write, so running out of memory ends the process instead of failing a guest's I/O.
 */
#pragma once

#include "common/base.h"

#define IO_ALIGNMENT 4096

#define RETURNS_MEMORY __attribute__((returns_nonnull, warn_unused_result))
#define NEW(type) ((type *)allocate_zeroed(1, sizeof(type)))

/* Frees the variable's memory when it leaves scope. */
#define AUTO_FREE __attribute__((cleanup(free_indirect)))

RETURNS_MEMORY void *allocate_zeroed(size_t count, size_t size);
RETURNS_MEMORY void *reallocate(void *memory, size_t count, size_t size);

/* Zeroed, and in huge pages where it can be, for what is large and read at random. */
RETURNS_MEMORY void *allocate_table(size_t size);

/* Aligned for O_DIRECT and not cleared. Release it with free(). */
RETURNS_MEMORY void *allocate_io_buffer(size_t size);

RETURNS_MEMORY char *copy_string(const char *text);
RETURNS_MEMORY char *format_string(const char *format, ...) PRINTF_LIKE(1, 2);

void free_indirect(void *pointer_to_pointer);
bool is_all_zero(const void *memory, size_t size);
