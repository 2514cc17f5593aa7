/* Two walks over all ranges: one that measures their disorder, and one that lists it for rounds. */
#pragma once

#include "tapdisk/store/map/relocate.h"
#include "tapdisk/store/mover/order.h"
#include "tapdisk/store/mover/zones.h"

struct survey {
    uint64_t waste; /* that a thorough pass would save */

    /* What a pass would move, and whether it would move leaves. */
    uint64_t disordered_blocks;
    bool has_disordered_leaves;
};

struct ranges {
    struct zones *zones;
    bool is_thorough; /* takes every range that a rewrite would help */
    struct judge *judge;
    struct map_walk walk;
    int (*end_range)(struct ranges *ranges);

    struct survey survey;

    bool is_exhausted;
    bool has_skipped;
    size_t next; /* in the range that is being listed */
    uint64_t first_stripe;
    uint64_t last_stripe; /* of the present moves */
    bool moves_leaves;
    struct node_move node;
};

void ranges_begin_survey(struct ranges *ranges, struct zones *zones, bool is_thorough);

/* This walk lasts for many rounds. It pauses, with 0, whenever the moves are full. */
void ranges_begin_listing(struct ranges *ranges, struct zones *zones, bool is_thorough);

void ranges_step(struct ranges *ranges);
void ranges_destroy(struct ranges *ranges);

/* Says that the moves have been made, so that later ranges leave their copies alone. */
void ranges_note_moved(struct ranges *ranges);
