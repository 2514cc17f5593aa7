/*
 * Points the maps at the copies. It changes each leaf in place, even one that volumes share, so
 * every sharer follows. Both copies of a block are good meanwhile. A guest may give the old one a
 * new owner behind the walk, so the walk is repeated while an old one is in use.
 */
#pragma once

#include "tapdisk/store/mover/work.h"

enum swapper_state {
    SWAPPER_FETCHING,
    SWAPPER_WALKING,
    SWAPPER_CHECKING,
};

struct swapper {
    struct work *work;
    enum swapper_state state;
    struct map_walk walk;
    uint64_t first_stripe;
    uint64_t last_stripe;
    unsigned walks;
    bool has_swapped; /* in this walk */

    uint64_t *is_over; /* a bit for each move */
    uint32_t open_moves;
    uint32_t next_move;
};

/* The first walk covers only those stripes. */
void swapper_begin(struct swapper *swapper, struct work *work, uint64_t first_stripe,
                   uint64_t last_stripe);
void swapper_step(struct swapper *swapper);
void swapper_destroy(struct swapper *swapper);

/* From 0 to 1. */
double swapper_progress(const struct swapper *swapper);
