#include "tapdisk/store/space/space.h"

#include "common/memory.h"
#include "common/units.h"
#include "tapdisk/store/space/space_state.h"

#include <stdlib.h>

#define RESERVE_MIN_BLOCKS 64
#define RESERVE_MAX_BLOCKS (256 * MIB / BLOCK_BYTES)

/* A disk reads so many in a tenth of the time of a seek. */
#define COUNTS_AHEAD 32

#define NEARLY_FULL_PERCENT 80
#define WARN_AGAIN_PERCENT 75

struct space *space_new(struct backing *backing, struct txn *txn)
{
    struct space *space = NEW(struct space);
    *space = (struct space){
        .backing = backing,
        .txn = txn,
        .loop = backing->loop,
        .root = txn_root(txn),
        .withholding = {.end = NO_SPACE_END,
                        .alarm = NO_ALLOCATION_LIMIT,
                        .limit = NO_ALLOCATION_LIMIT},
    };
    allocator_resize(space);
    return space;
}

void space_free(struct space *space)
{
    allocator_destroy(space);
    free(space->withholding.segments);
    free(space);
}

void space_watch_frees(struct space *space, free_watcher *watcher, void *context)
{
    space->on_free = watcher;
    space->on_free_context = context;
}

void space_expect_frees(struct space *space, bool expects)
{
    space->expects_frees = expects;
    if (!expects)
        op_wake_blocked(space->txn);
}

void space_open_reserve(struct space *space, bool is_open)
{
    space->reserve_is_open = is_open;
}

static bool find_opened_offset(const struct space *space, uint64_t address,
                               struct segment_offset *place)
{
    return find_segment_offset(&space->backing->layout, address, place) &&
           place->segment < space->root->opened_segments;
}

int space_get(struct space *space, uint64_t address, struct block_ref *block)
{
    block->address = address;
    if (!find_opened_offset(space, address, &block->place))
        return report_damage(space->backing, "a map names a block that was never stored", address);
    uint64_t segment = block->place.segment;
    int result =
        pager_get(space->txn, count_page_address(&space->backing->layout, segment), &block->counts);
    return result ? result
                  : pager_get(space->txn, usage_page_address(&space->backing->layout, segment),
                              &block->usage);
}

static int report_disagreement(struct space *space, uint64_t address)
{
    return report_damage(space->backing, "a map and a reference count disagree", address);
}

int space_get_page(struct space *space, uint64_t address, struct block_ref *block)
{
    int result = space_get(space, address, block);
    if (result)
        return result;
    if (block_use_of(block) != USE_PAGE || block_references(block) == 0)
        return report_disagreement(space, address);
    return count_witness_check(space, block);
}

int space_get_data(struct space *space, uint64_t address, struct block_ref *block)
{
    int result = space_get(space, address, block);
    if (result)
        return result;
    enum block_use use = block_use_of(block);
    bool is_data = use == USE_PRIVATE || use == USE_SHAREABLE;
    return is_data && block_references(block) > 0 ? 0 : report_disagreement(space, address);
}

void space_prefetch(struct space *space, const struct map_entry *entries, size_t count)
{
    struct segment_offset place;
    for (size_t i = 0; i < count; i++)
        if (find_opened_offset(space, entries[i].address, &place))
            pager_prefetch(space->txn, count_page_address(&space->backing->layout, place.segment));
}

void space_prefetch_onward(struct space *space, uint64_t address)
{
    const struct layout *layout = &space->backing->layout;
    struct segment_offset place;
    if (!find_opened_offset(space, address, &place))
        return;
    uint64_t end =
        min_u64(round_up(place.segment + 1, layout->group_segments), space->root->opened_segments);
    for (uint64_t next = place.segment + 1; next < min_u64(end, place.segment + COUNTS_AHEAD);
         next++)
        pager_prefetch(space->txn, count_page_address(layout, next));
}

static uint32_t *word_of(const struct block_ref *block)
{
    return &block->counts->payload.words[block->place.index];
}

enum block_use word_use(uint32_t word)
{
    return (enum block_use)(word >> USE_SHIFT);
}

enum block_use block_use_of(const struct block_ref *block)
{
    return word_use(*word_of(block));
}

uint32_t block_references(const struct block_ref *block)
{
    return *word_of(block) & COUNT_MAX;
}

static void set_word(struct space *space, const struct block_ref *block, enum block_use use,
                     uint32_t count)
{
    bool is_of_page = use == USE_PAGE || block_use_of(block) == USE_PAGE;
    PAGE_SET(space->txn, block->counts, *word_of(block), (uint32_t)use << USE_SHIFT | count);
    if (is_of_page)
        count_witness_update(space, block);
}

/* Returns the segment's free blocks. */
static uint32_t add_to_totals(struct space *space, const struct block_ref *block,
                              enum block_use use, int change)
{
    uint32_t *used =
        &block->usage->payload.words[block->place.segment % space->backing->layout.group_segments];
    uint64_t *total = use == USE_PAGE ? &space->root->page_blocks : &space->root->data_blocks;
    PAGE_SET(space->txn, block->usage, *used, *used + (uint32_t)change);
    PAGE_SET(space->txn, txn_root_page(space->txn), *total, *total + (uint64_t)change);
    return SEGMENT_BLOCKS - *used;
}

static uint64_t used_blocks(const struct space *space)
{
    return space->root->data_blocks + space->root->page_blocks;
}

static bool is_fuller_than(const struct space *space, uint64_t percent)
{
    return used_blocks(space) * 100 >= space_capacity(space) * percent;
}

void space_claim(struct space *space, const struct block_ref *block, enum block_use use)
{
    set_word(space, block, use, 1);
    add_to_totals(space, block, use, 1);
    struct withholding *withholding = &space->withholding;
    if (use != USE_PAGE && ++withholding->allocated >= withholding->alarm)
        withholding_ring_alarm(space);
    if (!is_fuller_than(space, space->warned_of_space ? WARN_AGAIN_PERCENT : NEARLY_FULL_PERCENT)) {
        space->warned_of_space = false;
    } else if (!space->warned_of_space) {
        space->warned_of_space = true;
        log_warning("pool %s is nearly full, with %s left; delete volumes, run fstrim in the "
                    "guests, or grow the pool",
                    space->backing->pool_name,
                    format_size(space_available(space) * BLOCK_BYTES).text);
    }
}

void space_share(struct space *space, const struct block_ref *block)
{
    if (block_references(block) < COUNT_MAX)
        set_word(space, block, block_use_of(block), block_references(block) + 1);
}

static void free_block(struct space *space, const struct block_ref *block)
{
    enum block_use use = block_use_of(block);
    set_word(space, block, USE_FREE,
             FREED_MARK | (uint32_t)(journal_open_position(space->txn) % FREED_MARK));
    allocator_note_free(space, block->place.segment, add_to_totals(space, block, use, -1));
    damage_unlist(space, block->address);
    if (space->on_free)
        space->on_free(space->on_free_context, block->place.segment);
}

void space_release(struct space *space, const struct block_ref *block)
{
    enum block_use use = block_use_of(block);
    uint32_t references = block_references(block);
    if (references == COUNT_MAX)
        return;
    if (references > 1) {
        set_word(space, block, use, references - 1);
        return;
    }
    free_block(space, block);
    if (use == USE_PAGE)
        page_drop(space->txn, block->address);
}

void space_move_page(struct space *space, const struct block_ref *from, const struct block_ref *to)
{
    set_word(space, to, USE_PAGE, block_references(from));
    add_to_totals(space, to, USE_PAGE, 1);
    free_block(space, from);
}

void space_move_reference(struct space *space, const struct block_ref *from,
                          const struct block_ref *to)
{
    if (block_use_of(to) == USE_FREE) {
        space->withholding.uses_copies = true;
        set_word(space, to, block_use_of(from), 1);
        add_to_totals(space, to, block_use_of(from), 1);
    } else {
        space_share(space, to);
    }
    space_release(space, from);
}

uint64_t space_capacity_of(uint64_t segments)
{
    uint64_t blocks = segments * SEGMENT_BLOCKS;
    return blocks - clamp_u64(blocks / 128, RESERVE_MIN_BLOCKS, RESERVE_MAX_BLOCKS);
}

uint64_t space_capacity(const struct space *space)
{
    return space_capacity_of(min_u64(space->backing->layout.segment_count, space->withholding.end));
}

uint64_t space_available(const struct space *space)
{
    return space_capacity(space) - min_u64(used_blocks(space), space_capacity(space));
}

bool space_is_nearly_full(const struct space *space)
{
    return is_fuller_than(space, NEARLY_FULL_PERCENT);
}
