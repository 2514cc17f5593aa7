#include "tapdisk/store/mover/swapper.h"

#include "common/bitmap.h"
#include "common/memory.h"
#include "tapdisk/store/space/damage.h"
#include "tapdisk/store/volume/cache_binding.h"

#include <errno.h>
#include <stdlib.h>

static void close_move(struct swapper *swapper, const struct block_move *move)
{
    uint64_t index = (uint64_t)(move - swapper->work->moves.list);
    swapper->open_moves -= !bitmap_get(swapper->is_over, index);
    bitmap_set(swapper->is_over, index);
}

/* Only now is it certain that a map expects of the block what the copier did. */
static void note_damage(struct swapper *swapper, struct block_move *move)
{
    struct work *work = swapper->work;
    struct reuse_pin pin = {0};
    reuse_pin_take(work->txn, &pin);
    damage_note(work->space, (struct damaged_block){move->from, move->checksum},
                move->to == MOVE_DAMAGED ? -EBADMSG : -EIO, &pin);
    reuse_pin_drop(work->txn, &pin);
    move->to = MOVE_NOT_COPIED;
    close_move(swapper, move);
}

static int swap_entry(struct swapper *swapper, struct page *leaf, struct map_entry *entry,
                      const struct block_move *move)
{
    struct work *work = swapper->work;
    struct block_ref from;
    struct block_ref to;
    int result = op_admit(work->txn);
    if (!result)
        result = space_get_data(work->space, move->from, &from);
    if (!result)
        result = space_get(work->space, move->to, &to);
    /* With damaged counts the block stays where it is. */
    if (result || (block_use_of(&to) != USE_FREE && block_use_of(&to) != block_use_of(&from)))
        return result == OP_BLOCKED ? result : 0;
    if (block_use_of(&to) == USE_FREE) {
        cache_binding_follow(work->binding, move->from, move->to, move->checksum);
        work->moved_blocks++;
    }
    if (block_references(&from) == 1)
        close_move(swapper, move);
    journal_note_all_volumes(work->txn);
    PAGE_SET(work->txn, leaf, entry->address, move->to);
    space_move_reference(work->space, &from, &to);
    swapper->has_swapped = true;
    return 0;
}

static int visit_leaf(struct map_walk *walk, const struct walk_place *place, struct page *leaf)
{
    (void)place;
    struct swapper *swapper = CONTAINER_OF(walk, struct swapper, walk);
    struct work *work = swapper->work;
    struct segment_memo memo = {0};
    for (size_t i = 0; i < NODE_ENTRIES; i++) {
        struct map_entry *entry = &leaf->payload.entries[i];
        if (!recall_segment(&work->backing->layout, &memo, entry->address) ||
            !space_is_withheld(work->space, memo.segment))
            continue;
        struct block_move *move = moves_find(&work->moves, entry->address);
        if (!move || move->checksum != entry->checksum || move->to == MOVE_NOT_COPIED)
            continue;
        if (!move_has_copy(move))
            note_damage(swapper, move);
        else if (swap_entry(swapper, leaf, entry, move))
            return OP_BLOCKED;
    }
    walk->is_paused = swapper->open_moves == 0;
    return 0;
}

static void end_walk_step(struct map_walk *walk, int result)
{
    struct swapper *swapper = CONTAINER_OF(walk, struct swapper, walk);
    if (walk->is_done || walk->cursor.stripe > swapper->last_stripe || swapper->open_moves == 0) {
        swapper->state = SWAPPER_CHECKING;
        swapper->next_move = 0;
    }
    work_end_step(swapper->work, result ? result : STEP_MORE);
}

static void begin_walk(struct swapper *swapper)
{
    map_walk_end(&swapper->walk);
    map_walk_begin(&swapper->walk, swapper->work->catalog, swapper->first_stripe);
    swapper->state = SWAPPER_WALKING;
    swapper->walks++;
    swapper->has_swapped = false;
}

/* Guests have freed some of the old blocks themselves. */
static int check_open_moves(void *part)
{
    struct swapper *swapper = part;
    struct work *work = swapper->work;
    for (; swapper->open_moves > 0 && swapper->next_move < work->moves.count;
         swapper->next_move++) {
        const struct block_move *move = &work->moves.list[swapper->next_move];
        struct block_ref block;
        if (bitmap_get(swapper->is_over, swapper->next_move))
            continue;
        int result = op_pace(work->txn) ? OP_BLOCKED : space_get(work->space, move->from, &block);
        if (result == OP_BLOCKED)
            return result;
        if (result || block_use_of(&block) == USE_FREE)
            close_move(swapper, move);
    }
    /* After a whole walk that finds nothing, what is left is named by leaves that cannot be read.
     */
    bool was_whole = swapper->first_stripe == 0 && swapper->last_stripe == UINT64_MAX;
    if (swapper->open_moves == 0 || (was_whole && !swapper->has_swapped))
        return 0;
    swapper->first_stripe = 0;
    swapper->last_stripe = UINT64_MAX;
    begin_walk(swapper);
    return STEP_MORE;
}

/* The walk meets the counts in no order. */
static void fetch_counts(struct swapper *swapper)
{
    struct work *work = swapper->work;
    uint64_t end = txn_root(work->txn)->opened_segments;
    for (uint64_t segment = 0; segment < end; segment++)
        if (space_is_withheld(work->space, segment) &&
            !work_want_page(work, count_page_address(&work->backing->layout, segment)))
            break;
    begin_walk(swapper);
    work_fetch(work);
}

void swapper_begin(struct swapper *swapper, struct work *work, uint64_t first_stripe,
                   uint64_t last_stripe)
{
    *swapper = (struct swapper){
        .work = work,
        .walk = {.visit = visit_leaf, .stepped = end_walk_step},
        .first_stripe = first_stripe,
        .last_stripe = last_stripe,
        .is_over = allocate_zeroed(bitmap_words(work->moves.count + 1), sizeof(uint64_t)),
        .open_moves = work->moves.count,
    };
    for (uint32_t i = 0; i < work->moves.count; i++)
        if (work->moves.list[i].to == MOVE_NOT_COPIED)
            close_move(swapper, &work->moves.list[i]);
}

void swapper_step(struct swapper *swapper)
{
    if (swapper->open_moves == 0)
        work_end_step(swapper->work, 0);
    else if (swapper->state == SWAPPER_FETCHING)
        fetch_counts(swapper);
    else if (swapper->state == SWAPPER_WALKING)
        work_walk(swapper->work, &swapper->walk);
    else
        work_run(swapper->work, check_open_moves, swapper);
}

void swapper_destroy(struct swapper *swapper)
{
    map_walk_end(&swapper->walk);
    free(swapper->is_over);
    *swapper = (struct swapper){0};
}

double swapper_progress(const struct swapper *swapper)
{
    return swapper->walks > 1 ? 1 : work_walked(swapper->work, &swapper->walk);
}
