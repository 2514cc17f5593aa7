#include "tapdisk/store/jobs/ripening.h"

#include "common/memory.h"

#include <stdlib.h>
#include <string.h>

#define MOST_WORDS 16384

void ripening_init(struct ripening *ripening, uint64_t segments)
{
    size_t words = 1;
    while (words < MOST_WORDS && words * 64 < 2 * segments)
        words *= 2;
    uint64_t *bits = allocate_zeroed(3 * words, sizeof(uint64_t));
    *ripening = (struct ripening){words, bits, bits + words, bits + 2 * words};
}

void ripening_destroy(struct ripening *ripening)
{
    free(ripening->fresh);
}

static size_t word_of(const struct ripening *ripening, uint64_t segment)
{
    return segment / 64 & (ripening->words - 1);
}

void ripening_note_free(struct ripening *ripening, uint64_t segment)
{
    ripening->fresh[word_of(ripening, segment)] |= UINT64_C(1) << (segment % 64);
}

void ripening_expect_all(struct ripening *ripening)
{
    memset(ripening->waiting, UINT8_MAX, ripening->words * sizeof(uint64_t));
}

void ripening_advance(struct ripening *ripening)
{
    for (size_t i = 0; i < ripening->words; i++) {
        ripening->ripe[i] = ripening->waiting[i] & ~ripening->fresh[i];
        ripening->waiting[i] = ripening->fresh[i];
        ripening->fresh[i] = 0;
    }
}

bool ripening_has_unripe(const struct ripening *ripening)
{
    return !is_all_zero(ripening->fresh, 2 * ripening->words * sizeof(uint64_t));
}

/* Of the segment and the later ones in its word. */
static uint64_t ripe_bits(const struct ripening *ripening, uint64_t segment)
{
    size_t word = word_of(ripening, segment);
    return (ripening->ripe[word] & ~ripening->fresh[word]) >> (segment % 64);
}

bool ripening_is_ripe(const struct ripening *ripening, uint64_t segment)
{
    return ripe_bits(ripening, segment) & 1;
}

uint64_t ripening_next(const struct ripening *ripening, uint64_t segment, uint64_t end)
{
    for (; segment < end; segment = round_up(segment + 1, 64)) {
        uint64_t bits = ripe_bits(ripening, segment);
        if (bits)
            return min_u64(segment + (uint64_t)__builtin_ctzll(bits), end);
    }
    return end;
}
