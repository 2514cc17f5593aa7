#include "tapdisk/store/map/walk.h"

#include "common/memory.h"

#include <stdlib.h>

#define VISITS_PER_STEP 256
#define NO_STRIPE UINT64_MAX

/* Enough for a stripe in which 250 volumes share nothing. A node that is forgotten is met again. */
#define REMEMBERED_NODES (128 * KIB)

/* The scout's memory of a node has another key for each of its runs. */
#define CURSOR_SALT 0

static unsigned precedence(const struct volume_record *record)
{
    return record->flags & VOLUME_DELETED ? 2 : record->flags & VOLUME_READ_ONLY ? 1 : 0;
}

static int compare_volumes(const void *left, const void *right)
{
    const struct volume_record *a = ((const struct walked_volume *)left)->record;
    const struct volume_record *b = ((const struct walked_volume *)right)->record;
    if (precedence(a) != precedence(b))
        return precedence(a) < precedence(b) ? -1 : 1;
    return (a->id < b->id) == (precedence(a) == 0) ? -1 : 1;
}

static void list_volumes(struct map_walk *walk)
{
    struct catalog *catalog = walk->catalog;
    walk->volumes = reallocate(walk->volumes, catalog->page_count * CATALOG_RECORDS + 1,
                               sizeof(*walk->volumes));
    walk->volume_count = 0;
    for (size_t i = 0; i < catalog->page_count * CATALOG_RECORDS; i++) {
        struct page *page = catalog->pages[i / CATALOG_RECORDS];
        struct volume_record *record = &page->payload.catalog.records[i % CATALOG_RECORDS];
        if (record->id)
            walk->volumes[walk->volume_count++] = (struct walked_volume){page, record, record->id};
    }
    qsort(walk->volumes, walk->volume_count, sizeof(*walk->volumes), compare_volumes);
    walk->last_volume_id = txn_root(catalog->txn)->last_volume_id;
}

bool map_walk_volume(const struct map_walk *walk, size_t index, struct volume_map *volume)
{
    const struct catalog *catalog = walk->catalog;
    const struct walked_volume *listed = &walk->volumes[index];
    *volume = (struct volume_map){catalog->backing, catalog->txn, catalog->space, listed->page,
                                  listed->record};
    return listed->record->id == listed->id;
}

static uint64_t node_key(const struct walk_cursor *cursor, uint64_t salt, uint64_t address)
{
    const uint64_t words[] = {cursor->stripe, salt, address};
    return checksum_plain(words, sizeof(words)) & ~HINT_WEAK;
}

static uint64_t salt_of(const struct map_walk *walk, const struct walk_cursor *cursor)
{
    return cursor == &walk->scout ? walk->scoutings : CURSOR_SALT;
}

static bool has_met(const struct map_walk *walk, const struct walk_cursor *cursor, uint64_t address)
{
    return hints_find(&walk->met, node_key(cursor, salt_of(walk, cursor), address)) == address ||
           (cursor == &walk->scout &&
            hints_find(&walk->met, node_key(cursor, CURSOR_SALT, address)) == address);
}

bool map_walk_has_met(const struct map_walk *walk, uint64_t address)
{
    return has_met(walk, &walk->cursor, address);
}

static void note_met(struct map_walk *walk, const struct walk_cursor *cursor, uint64_t address)
{
    hints_add(&walk->met, node_key(cursor, salt_of(walk, cursor), address), address);
}

/* A volume made during a stripe may have the only copy of a leaf that its origin has since changed.
 */
static void leave_stripe(struct map_walk *walk, struct walk_cursor *cursor)
{
    uint64_t stripe = cursor->next_stripe;
    if (cursor == &walk->cursor &&
        walk->last_volume_id != txn_root(walk->catalog->txn)->last_volume_id) {
        list_volumes(walk);
        stripe = cursor->stripe;
    }
    *cursor = (struct walk_cursor){.stripe = stripe, .next_stripe = NO_STRIPE};
}

/* The volume has nothing more before the end of the `span` blocks that contain the stripe. */
static void leave_volume(struct walk_cursor *cursor, uint64_t span)
{
    uint64_t stripes = divide_up(span, STRIPE_BLOCKS);
    if (span)
        cursor->next_stripe = min_u64(cursor->next_stripe, round_up(cursor->stripe + 1, stripes));
    cursor->volume++;
    cursor->leaf = 0;
}

static void note_missed(struct map_walk *walk, const struct walk_place *place)
{
    uint64_t span = map_span(place->level);
    if (walk->missed && place->block % span == 0)
        walk->missed(walk, place, span);
}

static int scout_leaf(struct map_walk *walk, uint64_t address)
{
    if (!pager_peek(walk->catalog->txn, address))
        walk->fetch.addresses[walk->fetch.count++] = address;
    walk->scouted++;
    return 0;
}

static int visit_leaf(struct map_walk *walk, const struct walk_place *place)
{
    struct page *leaf;
    int result = map_get_node(&place->volume, place->path.slots[1].entry->address, &leaf);
    if (result < 0)
        note_missed(walk, place);
    if (result == OP_BLOCKED || (!result && (result = walk->visit(walk, place, leaf))))
        return result;
    walk->visits++;
    walk->scouted -= walk->scouted > 0;
    return 0;
}

static size_t most_to_fetch(const struct map_walk *walk)
{
    size_t limit = pager_sweep_limit(walk->catalog->txn);
    return walk->leaves_ahead ? min_u64(walk->leaves_ahead, limit) : limit;
}

static bool goes_on(const struct map_walk *walk, const struct walk_cursor *cursor)
{
    if (cursor->stripe == NO_STRIPE)
        return false;
    if (cursor == &walk->scout)
        return walk->scouted < walk->most_scouted;
    return !walk->is_paused && walk->visits < VISITS_PER_STEP &&
           (walk->scouted > 0 || walk->visits == 0);
}

static int take_leaf(struct map_walk *walk, struct walk_cursor *cursor,
                     const struct walk_place *place)
{
    const struct map_entry *entry = place->path.slots[1].entry;
    if (entry->address && !has_met(walk, cursor, entry->address)) {
        int result =
            cursor == &walk->scout ? scout_leaf(walk, entry->address) : visit_leaf(walk, place);
        if (result)
            return result;
        note_met(walk, cursor, entry->address); /* the visit may have moved it */
    }
    if (cursor == &walk->cursor)
        walk->passed_blocks += entry->mapped_blocks;
    cursor->leaf++;
    return 0;
}

/* `place` has the path down to the slot that names the leaves' parent. */
static int take_leaves(struct map_walk *walk, struct walk_cursor *cursor, struct walk_place *place)
{
    const struct map_entry *entry = place->path.slots[2].entry;
    struct page *parent = NULL;
    int result = has_met(walk, cursor, entry->address)
                     ? 0
                     : map_get_node(&place->volume, entry->address, &parent);
    if (result == OP_BLOCKED)
        return result;
    if (cursor == &walk->cursor && result < 0)
        note_missed(walk, place);
    if (cursor == &walk->cursor && !parent && cursor->leaf == 0)
        walk->passed_blocks += entry->mapped_blocks;

    place->level = 1;
    while (parent && cursor->leaf < NODE_ENTRIES) {
        if (!goes_on(walk, cursor))
            return 0;
        place->block = cursor->stripe * STRIPE_BLOCKS + (uint64_t)cursor->leaf * NODE_ENTRIES;
        place->path.slots[1] = (struct map_slot){parent, &parent->payload.entries[cursor->leaf]};
        if ((result = take_leaf(walk, cursor, place)))
            return result;
    }
    if (parent)
        note_met(walk, cursor, entry->address);
    leave_volume(cursor, STRIPE_BLOCKS);
    return 0;
}

static int take_volume(struct map_walk *walk, struct walk_cursor *cursor)
{
    struct walk_place place = {.block = cursor->stripe * STRIPE_BLOCKS};
    if (!map_walk_volume(walk, cursor->volume, &place.volume) ||
        place.block >= map_span(place.volume.record->depth)) {
        leave_volume(cursor, 0);
        return 0;
    }
    int found = map_locate(&place.volume, place.block, 2, &place.path, &place.level);
    if (found == OP_BLOCKED)
        return found;
    if (cursor == &walk->cursor && cursor->leaf == 0 && walk->enter) {
        int result = walk->enter(walk, &place);
        if (result)
            return result;
        /* It may have moved the nodes of the path. */
        found = map_locate(&place.volume, place.block, 2, &place.path, &place.level);
        if (found == OP_BLOCKED)
            return found;
    }
    if (found < 0 && cursor == &walk->cursor)
        note_missed(walk, &place);
    bool has_node = !found && place.path.slots[place.level].entry->address;
    if (has_node && place.level == 2)
        return take_leaves(walk, cursor, &place);
    int result = has_node ? take_leaf(walk, cursor, &place) : 0;
    if (!result)
        leave_volume(cursor, place.level < place.volume.record->depth ? map_span(place.level) : 0);
    return result;
}

static int advance(struct map_walk *walk, struct walk_cursor *cursor)
{
    int result = 0;
    while (!result && goes_on(walk, cursor)) {
        if (cursor->volume == walk->volume_count)
            leave_stripe(walk, cursor);
        else if (!(result = op_pace(walk->catalog->txn)))
            result = take_volume(walk, cursor);
    }
    return result;
}

static int run_cursor(struct metadata_op *op)
{
    struct map_walk *walk = CONTAINER_OF(op, struct map_walk, op);
    return advance(walk, &walk->cursor);
}

static void finish_visits(struct metadata_op *op, int result)
{
    struct map_walk *walk = CONTAINER_OF(op, struct map_walk, op);
    walk->is_done = walk->cursor.stripe == NO_STRIPE;
    walk->stepped(walk, result);
}

static int run_scout(struct metadata_op *op)
{
    struct map_walk *walk = CONTAINER_OF(op, struct map_walk, op);
    return advance(walk, &walk->scout);
}

static void finish_fetch(struct page_fetch *fetch)
{
    struct map_walk *walk = CONTAINER_OF(fetch, struct map_walk, fetch);
    walk->stepped(walk, 0);
}

static void finish_scouting(struct metadata_op *op, int result)
{
    (void)result; /* the cursor will meet the same */
    struct map_walk *walk = CONTAINER_OF(op, struct map_walk, op);
    if (walk->fetch.count > 0)
        pager_fetch(op->txn, &walk->fetch);
    else
        op_start(op->txn, op, run_cursor, finish_visits);
}

static void start_step(struct task *task)
{
    struct map_walk *walk = CONTAINER_OF(task, struct map_walk, start);
    struct txn *txn = walk->catalog->txn;
    walk->visits = 0;
    walk->is_paused = false;
    if (walk->scouted > 0) {
        op_start(txn, &walk->op, run_cursor, finish_visits);
        return;
    }
    walk->scout = walk->cursor;
    walk->scoutings++;
    walk->most_scouted = most_to_fetch(walk);
    walk->fetch = (struct page_fetch){
        .addresses = reallocate(walk->fetch.addresses, walk->most_scouted, sizeof(uint64_t)),
        .done = finish_fetch,
    };
    op_start(txn, &walk->op, run_scout, finish_scouting);
}

void map_walk_step(struct map_walk *walk)
{
    walk->start.run = start_step;
    loop_defer(walk->catalog->backing->loop, &walk->start);
}

void map_walk_begin(struct map_walk *walk, struct catalog *catalog, uint64_t first_stripe)
{
    walk->catalog = catalog;
    walk->cursor = (struct walk_cursor){.stripe = first_stripe, .next_stripe = NO_STRIPE};
    list_volumes(walk);
    uint64_t of_stripe = min_u64(REMEMBERED_NODES, (walk->volume_count + 8) * 8 * NODE_ENTRIES);
    hints_init(&walk->met, of_stripe + 4 * pager_sweep_limit(catalog->txn));
}

void map_walk_end(struct map_walk *walk)
{
    hints_destroy(&walk->met);
    free(walk->volumes);
    free(walk->fetch.addresses);
    *walk = (struct map_walk){
        .visit = walk->visit,
        .enter = walk->enter,
        .missed = walk->missed,
        .stepped = walk->stepped,
    };
}
