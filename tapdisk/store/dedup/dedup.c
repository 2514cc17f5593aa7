#include "tapdisk/store/dedup/dedup.h"

#include "common/memory.h"
#include "tapdisk/store/dedup/dedup_state.h"
#include "tapdisk/store/space/damage.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

static_assert(ADDRESS_BITS <= HINT_ADDRESS_BITS, "a hint holds any address");

#define SAMPLE_ONE_IN 16

/* Storing this many blocks takes longer than fetching a bucket from RAM. */
#define LOOK_AHEAD 2

/*
 * In `hybrid`, shorter extents would fill the index with entries that cover little, so theirs are
 * weak. A hit of theirs absorbs one page of a summary instead of all eight.
 */
#define LONG_EXTENT_BLOCKS 16

#define NEIGHBOURS_MIN (32 * KIB)
#define NEIGHBOURS_MAX (64 * KIB)

struct dedup *dedup_new(struct backing *backing, struct txn *txn, struct space *space,
                        const struct pool_setup *setup, uint64_t memory)
{
    struct dedup *dedup = NEW(struct dedup);
    *dedup = (struct dedup){
        .backing = backing,
        .txn = txn,
        .space = space,
        .loop = backing->loop,
        .root = txn_root(txn),
        .chunking = setup->settings.chunking,
        .hashers = setup->hashers,
    };
    uint64_t entries = memory / sizeof(uint64_t);
    hints_init(&dedup->index, entries);
    hints_init(&dedup->neighbours, clamp_u64(entries / 16, NEIGHBOURS_MIN, NEIGHBOURS_MAX));
    list_init(&dedup->index_log.write_waiters);
    hashing_init(dedup);
    return dedup;
}

void dedup_free(struct dedup *dedup)
{
    hashing_destroy(dedup);
    hints_destroy(&dedup->index);
    hints_destroy(&dedup->neighbours);
    free(dedup);
}

bool dedup_is_on(const struct dedup *dedup)
{
    return dedup->chunking != CHUNKING_OFF;
}

uint64_t dedup_index_entries(const struct dedup *dedup)
{
    return dedup->index.count;
}

static uint64_t block_key(const struct fingerprint *fingerprint)
{
    return fingerprint->words[0] & ~HINT_WEAK;
}

static void prefetch_hints(const struct dedup *dedup, uint64_t key)
{
    hints_prefetch(&dedup->neighbours, key);
    hints_prefetch(&dedup->index, key);
}

void dedup_begin(struct dedup *dedup, struct write_extent *extent)
{
    size_t size = extent->count * sizeof(struct fingerprint);
    extent->key = extent->count == 1 ? block_key(extent->fingerprints)
                                     : checksum_plain(extent->fingerprints, size) & ~HINT_WEAK;
    prefetch_hints(dedup, extent->key);
}

static bool is_sampled(const struct fingerprint *fingerprint)
{
    return fingerprint->words[1] % SAMPLE_ONE_IN == 0;
}

static void add_neighbour(struct dedup *dedup, const struct fingerprint *fingerprint,
                          uint64_t address)
{
    hints_add(&dedup->neighbours, block_key(fingerprint), address);
    dedup->neighbours_added++;
}

/* Passes on a wait, and turns a failure into "nothing found". */
static int blocked_or_zero(int result)
{
    return result == OP_BLOCKED ? result : 0;
}

/* Sets `match->address` to 0 unless the block is live, shareable and has that fingerprint. */
static int verify(struct dedup *dedup, uint64_t address, const struct fingerprint *fingerprint,
                  struct block_ref *match)
{
    const struct layout *layout = &dedup->backing->layout;
    struct segment_offset place;
    match->address = 0;
    if (!find_segment_offset(layout, address, &place) ||
        place.segment >= dedup->root->opened_segments)
        return 0;
    struct page *summary;
    int result = pager_get(dedup->txn, summary_page_address(layout, place), &summary);
    if (result == OP_BLOCKED)
        pager_prefetch(dedup->txn, count_page_address(layout, place.segment));
    if (!result)
        result = space_get(dedup->space, address, match);
    if (result || block_use_of(match) != USE_SHAREABLE ||
        memcmp(&summary->payload.fingerprints[place.index % PAGE_FINGERPRINTS], fingerprint,
               sizeof(*fingerprint)) != 0)
        match->address = 0;
    return blocked_or_zero(result);
}

/* Looks the key up and checks the answer. One that proves stale is forgotten. */
static int find_verified(struct dedup *dedup, struct hints *hints, uint64_t key,
                         const struct fingerprint *fingerprint, struct block_ref *match)
{
    uint64_t address = hints_find(hints, key);
    match->address = 0;
    if (!address)
        return 0;
    /* While a block is being moved, either of its copies may be the one that is in use. */
    uint64_t copy = space_forward(dedup->space, address);
    int result = copy ? verify(dedup, copy, fingerprint, match) : 0;
    if (!result && !match->address)
        result = verify(dedup, address, fingerprint, match);
    if (!result && !match->address)
        hints_remove(hints, key);
    return result;
}

static int absorb_page(struct dedup *dedup, struct segment_offset first)
{
    uint64_t address = summary_page_address(&dedup->backing->layout, first);
    struct absorbed_page *absorbed = &dedup->absorbed[address % ABSORBED_PAGES];
    if (absorbed->address == address &&
        dedup->neighbours_added - absorbed->at < dedup->neighbours.capacity / 8)
        return 0;
    struct page *summary;
    struct block_ref block;
    int result = pager_get(dedup->txn, address, &summary);
    if (!result)
        result = space_get(dedup->space, block_address(&dedup->backing->layout, first), &block);
    if (result)
        return blocked_or_zero(result);
    *absorbed = (struct absorbed_page){address, dedup->neighbours_added};
    for (uint32_t i = 0; i < PAGE_FINGERPRINTS; i++)
        if (word_use(block.counts->payload.words[first.index + i]) == USE_SHAREABLE)
            add_neighbour(dedup, &summary->payload.fingerprints[i], block.address + i);
    return 0;
}

/* `place` holds one of the extent's blocks; the later ones may have run on into the next segment.
 */
static int absorb_around(struct dedup *dedup, struct segment_offset place, uint32_t extent_blocks)
{
    bool whole = extent_blocks >= LONG_EXTENT_BLOCKS;
    uint64_t at = place.segment * SEGMENT_BLOCKS + place.index;
    uint64_t first = round_down(at, whole ? SEGMENT_BLOCKS : PAGE_FINGERPRINTS);
    uint64_t end = max_u64(at + extent_blocks, whole ? first + SEGMENT_BLOCKS : 0);
    end = min_u64(end, dedup->root->opened_segments * SEGMENT_BLOCKS);
    int result = 0;
    for (; first < end; first += PAGE_FINGERPRINTS) {
        place = (struct segment_offset){first / SEGMENT_BLOCKS, (uint32_t)(first % SEGMENT_BLOCKS)};
        if (result)
            pager_prefetch(dedup->txn, summary_page_address(&dedup->backing->layout, place));
        else
            result = absorb_page(dedup, place);
    }
    return result;
}

static int follow_hint(struct dedup *dedup, const struct write_extent *extent, uint64_t key,
                       const struct fingerprint *fingerprint, bool *found)
{
    struct block_ref match;
    int result = find_verified(dedup, &dedup->index, key, fingerprint, &match);
    *found = !result && match.address;
    return *found ? absorb_around(dedup, match.place, extent->count) : result;
}

int dedup_survey(struct dedup *dedup, struct write_extent *extent)
{
    enum chunking chunking = dedup->chunking;
    for (; chunking != CHUNKING_BLOCK && extent->surveyed < extent->count; extent->surveyed++) {
        const struct fingerprint *fingerprint = &extent->fingerprints[extent->surveyed];
        if (is_all_zero(fingerprint, sizeof(*fingerprint)))
            continue;
        bool is_first = is_all_zero(extent->fingerprints, extent->surveyed * sizeof(*fingerprint));
        bool found;
        int result =
            is_first ? follow_hint(dedup, extent, extent->key, fingerprint, &extent->known) : 0;
        if (!result && chunking == CHUNKING_HYBRID && is_sampled(fingerprint))
            result = follow_hint(dedup, extent, block_key(fingerprint), fingerprint, &found);
        if (result)
            return result;
    }
    return 0;
}

int dedup_find(struct dedup *dedup, const struct write_extent *extent, uint32_t index,
               struct block_ref *match)
{
    const struct fingerprint *fingerprint = &extent->fingerprints[index];
    enum chunking chunking = dedup->chunking;
    match->address = 0;
    if (index + LOOK_AHEAD < extent->count)
        prefetch_hints(dedup, block_key(fingerprint + LOOK_AHEAD));
    if (chunking == CHUNKING_EXTENT && !extent->known)
        return 0;
    int result =
        find_verified(dedup, &dedup->neighbours, block_key(fingerprint), fingerprint, match);
    if (!result && !match->address)
        result = find_verified(dedup, &dedup->index, block_key(fingerprint), fingerprint, match);
    /* Data that matches to the end of a summary page will likely go on matching in the next. */
    if (!result && match->address && chunking == CHUNKING_HYBRID &&
        (match->place.index + 1) % PAGE_FINGERPRINTS == 0)
        result = absorb_around(dedup, match->place, 2);
    return result;
}

int dedup_confirm(struct dedup *dedup, const struct fingerprint *fingerprint, uint64_t *address)
{
    struct block_ref match;
    int result = verify(dedup, *address, fingerprint, &match);
    *address = match.address;
    return result;
}

int dedup_get_summary(struct dedup *dedup, struct segment_offset place, struct page **summary)
{
    uint64_t address = summary_page_address(&dedup->backing->layout, place);
    int result = pager_get(dedup->txn, address, summary);
    if (result >= 0)
        return result;
    *summary = page_create(dedup->txn, address); /* its other blocks are no longer found */
    damage_forget(dedup->space, address, 1);
    return 0;
}

static void add_to_index(struct dedup *dedup, uint64_t key, uint64_t address)
{
    if (hints_add(&dedup->index, key, address))
        index_log_append(dedup, key, address);
}

void dedup_note(struct dedup *dedup, struct write_extent *extent, uint32_t index,
                const struct block_ref *block, struct page *summary)
{
    const struct fingerprint *fingerprint = &extent->fingerprints[index];
    enum chunking chunking = dedup->chunking;
    if (summary) {
        PAGE_SET(dedup->txn, summary,
                 summary->payload.fingerprints[block->place.index % PAGE_FINGERPRINTS],
                 *fingerprint);
        extent->has_new_blocks = true;
        if (chunking != CHUNKING_BLOCK)
            add_neighbour(dedup, fingerprint, block->address);
    }
    if (!extent->first_address)
        extent->first_address = block->address;
    if (chunking == CHUNKING_BLOCK || (chunking == CHUNKING_HYBRID && is_sampled(fingerprint)))
        add_to_index(dedup, block_key(fingerprint), block->address);
}

void dedup_note_extent(struct dedup *dedup, const struct write_extent *extent)
{
    enum chunking chunking = dedup->chunking;
    if (chunking == CHUNKING_BLOCK || !(extent->known || extent->has_new_blocks))
        return;
    bool weak = chunking == CHUNKING_HYBRID && extent->count < LONG_EXTENT_BLOCKS;
    add_to_index(dedup, extent->key | (weak ? HINT_WEAK : 0), extent->first_address);
}
