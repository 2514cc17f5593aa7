#include "tapdisk/store/mover/victims.h"

#include "common/memory.h"

#include <stdlib.h>

#define MOST_VICTIMS 8192
#define FULLNESS_LEVELS 128

/* A pass that sorts costs about four transfers of each block, and may take a second one. */
#define SCATTERED_TRANSFERS 8

/* What reading one slice of a group may cost, in slices. The larger, the longer the sorted runs. */
#define SORTING_TRANSFERS 3.0
#define CLEANING_TRANSFERS 1.25

static void begin_choice(struct victims *victims, struct zones *zones, enum victim_segments kind,
                         uint64_t most_blocks)
{
    victims_destroy(victims);
    *victims = (struct victims){.zones = zones, .kind = kind, .most_blocks = most_blocks};
    victims->list = allocate_zeroed(min_u64(zones->count, MOST_VICTIMS), sizeof(struct victim));
}

void victims_destroy(struct victims *victims)
{
    for (size_t i = 0; i < victims->count; i++)
        victims->zones->list[victims->list[i].zone].victim = 0;
    map_walk_end(&victims->walk);
    free(victims->list);
    free(victims->withheld);
    *victims = (struct victims){0};
}

/* The first is taken whatever it holds, and may then be emptied only in part. */
static bool take_zone(struct victims *victims, struct zone *zone)
{
    uint32_t blocks = victims->kind == VICTIMS_PART_USED  ? zone->part_used_blocks
                      : victims->kind == VICTIMS_PAST_END ? zone->blocks_past_end
                                                          : zone->used_blocks;
    if (victims->count == MOST_VICTIMS ||
        (victims->count > 0 && victims->blocks + blocks > victims->most_blocks))
        return false;
    victims->list[victims->count++].zone = (uint32_t)(zone - victims->zones->list);
    zone->victim = (uint16_t)victims->count;
    victims->blocks += blocks;
    victims->segments += zone->part_used_segments;
    return true;
}

static size_t fullness(const struct zone *zone)
{
    if (zone->is_stuck || zone->part_used_segments == 0)
        return FULLNESS_LEVELS;
    return (uint64_t)zone->part_used_blocks * FULLNESS_LEVELS / SEGMENT_BLOCKS /
           zone->part_used_segments;
}

struct yield {
    uint64_t blocks;
    uint64_t gain;
};

static void add_yield(struct yield *sum, const struct zone *zone)
{
    sum->blocks += zone->part_used_blocks;
    sum->gain += (uint64_t)zone->part_used_segments * SEGMENT_BLOCKS - zone->part_used_blocks;
}

void victims_choose_emptiest(struct victims *victims, struct zones *zones, uint64_t most_blocks,
                             uint64_t wanted_gain)
{
    begin_choice(victims, zones, VICTIMS_PART_USED, most_blocks);
    struct yield levels[FULLNESS_LEVELS + 1] = {0};
    for (const struct zone *zone = zones->list; zone < zones->list + zones->count; zone++)
        add_yield(&levels[fullness(zone)], zone);

    /* All zones below some level are taken, and as many of that level as fit. */
    struct yield sum = {0};
    size_t level = 0;
    for (; level < FULLNESS_LEVELS && sum.blocks + levels[level].blocks <= most_blocks &&
           sum.gain + levels[level].gain <= wanted_gain;
         level++)
        sum = (struct yield){sum.blocks + levels[level].blocks, sum.gain + levels[level].gain};
    for (struct zone *zone = zones->list; zone < zones->list + zones->count; zone++) {
        bool fits = sum.gain < wanted_gain &&
                    (sum.blocks == 0 || sum.blocks + zone->part_used_blocks <= most_blocks);
        bool is_last = fullness(zone) == level && level < FULLNESS_LEVELS && fits;
        if (is_last)
            add_yield(&sum, zone);
        if (is_last || fullness(zone) < level)
            take_zone(victims, zone);
    }
}

void victims_choose_past_end(struct victims *victims, struct zones *zones, uint64_t most_blocks)
{
    begin_choice(victims, zones, VICTIMS_PAST_END, most_blocks);
    struct zone *zone = zone_of(zones, space_segments(zones->work->space));
    for (; zone < zones->list + zones->count; zone++)
        if (zone->blocks_past_end > 0 && !zone->is_stuck && !take_zone(victims, zone))
            return;
}

bool zone_is_scattered(const struct zones *zones, const struct zone *zone)
{
    return !zone->is_stuck && zone->used_blocks > 0 &&
           zone->visits * zones->work->seek_blocks >
               SCATTERED_TRANSFERS * (uint64_t)zone->used_blocks;
}

void victims_choose_scattered(struct victims *victims, struct zones *zones, uint64_t most_blocks,
                              uint64_t *next_zone)
{
    begin_choice(victims, zones, VICTIMS_USED, most_blocks);
    for (; *next_zone < zones->count; ++*next_zone) {
        struct zone *zone = &zones->list[*next_zone];
        if (zone_is_scattered(zones, zone) && !take_zone(victims, zone))
            return;
    }
}

/* What the zone adds to the cost of reading an average slice of its group, in blocks. */
static double slice_cost(const struct victims *victims, const struct victim *victim)
{
    const struct work *work = victims->zones->work;
    if (!victim->last_address)
        return 0;
    uint64_t whole = (uint64_t)SEGMENT_BLOCKS << victims->zones->shift;
    double is_needed = (victim->last_move - victim->first_move + 1.0) / work->moves.count;
    return is_needed * (double)min_u64(whole, work->seek_blocks * (victim->descents + 1));
}

uint64_t *victims_group(const struct victims *victims, size_t *count)
{
    const struct work *work = victims->zones->work;
    double budget = work->slice_blocks *
                    (victims->kind == VICTIMS_USED ? SORTING_TRANSFERS : CLEANING_TRANSFERS);
    uint64_t *ends = allocate_zeroed(victims->count + 1, sizeof(uint64_t));
    double cost = 0;
    *count = 0;
    for (const struct victim *victim = victims->list; victim < victims->list + victims->count;
         victim++) {
        if (cost > 0 && cost + slice_cost(victims, victim) > budget) {
            struct segment_offset first = {(uint64_t)victim->zone << victims->zones->shift, 0};
            ends[(*count)++] = block_address(&work->backing->layout, first);
            cost = 0;
        }
        cost += slice_cost(victims, victim);
    }
    ends[(*count)++] = UINT64_MAX;
    return ends;
}
