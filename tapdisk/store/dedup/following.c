/* Keeps a block that has moved as easy to find as it was. */
#include "tapdisk/store/dedup/dedup_state.h"

#include <string.h>

#define SLOTS_PER_RUN (256 * KIB)

int dedup_copy_fingerprint(struct dedup *dedup, struct segment_offset from,
                           struct segment_offset to, uint32_t *key_top)
{
    struct page *source;
    struct page *target;
    struct fingerprint fingerprint = {0}; /* which no data has */
    int result =
        pager_get(dedup->txn, summary_page_address(&dedup->backing->layout, from), &source);
    if (result == OP_BLOCKED)
        return result;
    if (!result) {
        fingerprint = source->payload.fingerprints[from.index % PAGE_FINGERPRINTS];
        pager_cool(dedup->txn, source);
    }
    result = op_admit(dedup->txn);
    if (!result)
        result = dedup_get_summary(dedup, to, &target);
    if (result)
        return result;
    *key_top = (uint32_t)(fingerprint.words[0] >> 32);
    struct fingerprint *slot = &target->payload.fingerprints[to.index % PAGE_FINGERPRINTS];
    if (memcmp(slot, &fingerprint, sizeof(fingerprint)) != 0)
        PAGE_SET(dedup->txn, target, *slot, fingerprint);
    return 0;
}

/* An extent's key cannot be worked out from one block, so the tables are searched by address. */
static int follow_in(struct dedup *dedup, struct index_follower *follower, struct hints *hints,
                     uint64_t *next, uint64_t end)
{
    for (; *next < end; ++*next) {
        uint64_t old = hints_address_at(hints, *next);
        uint64_t address = old ? space_forward(dedup->space, old) : 0;
        if (!address)
            continue;
        if (hints == &dedup->index) {
            int result = index_log_admit(dedup);
            if (result)
                return result;
            index_log_append(dedup, hints_key_at(hints, *next, follower->key_top(follower, old)),
                             address);
        }
        hints_set_address_at(hints, *next, address);
    }
    return 0;
}

int dedup_follow(struct dedup *dedup, struct index_follower *follower)
{
    int result = follow_in(dedup, follower, &dedup->neighbours, &follower->next_neighbour,
                           dedup->neighbours.capacity);
    uint64_t end = min_u64(round_up(follower->next + 1, SLOTS_PER_RUN), dedup->index.capacity);
    if (!result)
        result = follow_in(dedup, follower, &dedup->index, &follower->next, end);
    follower->progress = (double)follower->next / (double)dedup->index.capacity;
    return result;
}
