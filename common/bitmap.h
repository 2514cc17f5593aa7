/* Arrays of bits, in words of 64. */
#pragma once

#include "common/base.h"

static inline size_t bitmap_words(uint64_t bits)
{
    return divide_up(bits, 64);
}

static inline bool bitmap_get(const uint64_t *bitmap, uint64_t bit)
{
    return bitmap[bit / 64] >> (bit % 64) & 1;
}

static inline void bitmap_set(uint64_t *bitmap, uint64_t bit)
{
    bitmap[bit / 64] |= UINT64_C(1) << (bit % 64);
}
