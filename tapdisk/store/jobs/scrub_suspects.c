/* A bitmap that wraps around. */
#include "common/memory.h"
#include "tapdisk/store/jobs/scrub_state.h"

#define WORD_BITS 64
#define WORDS (16 * KIB)

void number_set_add(struct number_set *set, uint64_t first, uint64_t count)
{
    if (!set->words)
        set->words = allocate_zeroed(WORDS, sizeof(*set->words));
    for (uint64_t number = first; number - first < min_u64(count, WORDS * WORD_BITS); number++)
        set->words[number / WORD_BITS % WORDS] |= UINT64_C(1) << (number % WORD_BITS);
}

bool number_set_has(const struct number_set *set, uint64_t number)
{
    return set->words && (set->words[number / WORD_BITS % WORDS] >> (number % WORD_BITS) & 1);
}

uint64_t number_set_next(const struct number_set *set, uint64_t number)
{
    for (uint64_t i = 0; set->words && i <= WORDS; i++) {
        uint64_t later = set->words[number / WORD_BITS % WORDS] >> (number % WORD_BITS);
        if (later)
            return number + (uint64_t)__builtin_ctzll(later);
        number = round_up(number + 1, WORD_BITS);
    }
    return UINT64_MAX;
}
