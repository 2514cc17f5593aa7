/* From the chosen zones to the moves. Until the copying starts, only victims are withheld. */
#include "common/bitmap.h"
#include "common/memory.h"
#include "tapdisk/store/mover/victims.h"

static struct work *work_of(const struct victims *victims)
{
    return victims->zones->work;
}

static bool is_wanted(const struct victims *victims, uint64_t segment, uint32_t used)
{
    if (victims->kind == VICTIMS_PAST_END)
        return used > 0 && segment >= space_segments(work_of(victims)->space);
    return used > 0 && (victims->kind == VICTIMS_USED || used <= PART_USED_BLOCKS);
}

typedef void segment_visit(struct victims *victims, struct zone *zone, uint64_t segment,
                           uint32_t used);

/* Part of an operation. It goes on from `next`, and may come to that zone's segments again. */
static int visit_segments(struct victims *victims, segment_visit *visit)
{
    struct work *work = work_of(victims);
    const struct layout *layout = &work->backing->layout;
    for (; victims->next < victims->count; victims->next++) {
        uint64_t zone = victims->list[victims->next].zone;
        uint64_t end =
            min_u64((zone + 1) << victims->zones->shift, txn_root(work->txn)->opened_segments);
        for (uint64_t segment = zone << victims->zones->shift; segment < end; segment++) {
            struct page *usage;
            int result = pager_get(work->txn, usage_page_address(layout, segment), &usage);
            if (result == OP_BLOCKED)
                return result;
            if (result)
                victims->zones->list[zone].is_stuck = true;
            else
                visit(victims, &victims->zones->list[zone], segment,
                      usage->payload.words[segment % layout->group_segments]);
        }
    }
    victims->next = 0;
    return 0;
}

static uint64_t bit_of(const struct victims *victims, const struct zone *zone, uint64_t segment)
{
    unsigned shift = victims->zones->shift;
    return ((uint64_t)(zone->victim - 1) << shift) + segment % (UINT64_C(1) << shift);
}

static void withhold_segment(struct victims *victims, struct zone *zone, uint64_t segment,
                             uint32_t used)
{
    struct work *work = work_of(victims);
    bool fits = victims->withheld_blocks + used <= work->moves.capacity;
    if (is_wanted(victims, segment, used) && fits && !space_is_withheld(work->space, segment) &&
        space_withhold(work->space, segment)) {
        victims->withheld_blocks += used;
        bitmap_set(victims->withheld, bit_of(victims, zone, segment));
    }
}

static bool is_victim(const struct victims *victims, struct segment_memo *memo, uint64_t address)
{
    const struct work *work = work_of(victims);
    return recall_segment(&work->backing->layout, memo, address) &&
           space_is_withheld(work->space, memo->segment);
}

/* A page that cannot be moved only keeps its segment from becoming empty. */
static int ignore_failure(const struct victims *victims, int result)
{
    return result < 0 && !backing_has_failed(work_of(victims)->backing) ? 0 : result;
}

static int move_if_victim(struct victims *victims, const struct walk_place *place, unsigned level)
{
    struct segment_memo memo = {0};
    if (!is_victim(victims, &memo, place->path.slots[level].entry->address))
        return 0;
    victims->node.may_split = victims->kind == VICTIMS_PAST_END;
    return ignore_failure(victims, map_move_node(&victims->walk, place, level, &victims->node));
}

static int enter_stripe(struct map_walk *walk, const struct walk_place *place)
{
    struct victims *victims = CONTAINER_OF(walk, struct victims, walk);
    int result = 0;
    /* From below, since a split leaves the rest of the path in the old node. */
    for (unsigned level = (unsigned)max_u64(place->level, 2);
         !result && level <= place->volume.record->depth; level++)
        result = move_if_victim(victims, place, level);
    return result;
}

static void note_block(struct victims *victims, uint64_t segment, uint64_t address)
{
    uint16_t number = zone_of(victims->zones, segment)->victim;
    struct victim *victim = &victims->list[number - 1];
    uint32_t move = work_of(victims)->moves.count;
    victim->first_move = victim->last_address ? victim->first_move : move;
    victim->last_move = move;
    victim->descents += address < victim->last_address;
    victim->last_address = address;
}

static int visit_leaf(struct map_walk *walk, const struct walk_place *place, struct page *leaf)
{
    struct victims *victims = CONTAINER_OF(walk, struct victims, walk);
    struct moves *moves = &work_of(victims)->moves;
    struct segment_memo memo = {0};
    for (size_t i = 0; i < NODE_ENTRIES && moves->count < moves->capacity; i++) {
        const struct map_entry *entry = &leaf->payload.entries[i];
        if (!entry->address || !is_victim(victims, &memo, entry->address) ||
            moves_find(moves, entry->address))
            continue;
        note_block(victims, memo.segment, entry->address);
        moves_add(moves, (struct block_move){.from = entry->address, .checksum = entry->checksum});
    }
    return move_if_victim(victims, place, 1);
}

static void end_walk_step(struct map_walk *walk, int result)
{
    work_end_walk_step(work_of(CONTAINER_OF(walk, struct victims, walk)), walk, result);
}

static int move_catalog(struct victims *victims)
{
    struct catalog *catalog = work_of(victims)->catalog;
    struct segment_memo memo = {0};
    for (size_t *next = &victims->next_catalog_page; *next < 2 * catalog->page_count; ++*next) {
        struct page *page = *next % 2 ? catalog->pages[*next / 2]->twin : catalog->pages[*next / 2];
        int result = is_victim(victims, &memo, page->address)
                         ? ignore_failure(victims, catalog_move_page(catalog, *next / 2, page))
                         : 0;
        if (result)
            return result;
    }
    return 0;
}

static int prepare(void *part)
{
    struct victims *victims = part;
    if (!victims->withheld)
        victims->withheld = allocate_zeroed(bitmap_words(victims->count << victims->zones->shift),
                                            sizeof(uint64_t));
    int result = victims->next_catalog_page ? 0 : visit_segments(victims, withhold_segment);
    if (!result)
        result = move_catalog(victims);
    if (result)
        return result;
    victims->walk =
        (struct map_walk){.visit = visit_leaf, .enter = enter_stripe, .stepped = end_walk_step};
    map_walk_begin(&victims->walk, work_of(victims)->catalog, 0);
    return STEP_MORE;
}

void victims_gather_step(struct victims *victims)
{
    if (victims->walk.catalog)
        work_walk(work_of(victims), &victims->walk);
    else
        work_run(work_of(victims), prepare, victims);
}

static void review_segment(struct victims *victims, struct zone *zone, uint64_t segment,
                           uint32_t used)
{
    zone->is_stuck |= used > 0 && bitmap_get(victims->withheld, bit_of(victims, zone, segment));
}

int victims_review(struct victims *victims)
{
    return visit_segments(victims, review_segment);
}
