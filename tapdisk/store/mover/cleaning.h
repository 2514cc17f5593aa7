/*
 * When to empty part-used segments, and how fast guests may use up the empty ones meanwhile.
 *
 * The mover aims at a target of empty segments, and works towards it under the throttle. At a lower
 * floor there is just room for one round's copies and for what guests write during that round.
 * There the mover stops resting, and guests get new blocks at the pace at which it frees them.
 * All sizes are in blocks.
 */
#pragma once

#include "tapdisk/store/mover/victims.h"

/* Where seeks cost less, filling holes is as fast as cleaning, and writes less. */
#define CLEANED_SEEK_BLOCKS 8

struct pace {
    uint64_t start;   /* as space_allocated_blocks() counts */
    uint64_t spare;   /* above the floor: guests may have these at once */
    uint64_t earned;  /* and these as the round goes on */
    bool is_enforced; /* or else guests fill holes when they run out */
};

/* These go by the last census. */
uint64_t cleaning_target(const struct zones *zones);
uint64_t cleaning_threshold(const struct zones *zones); /* below it, cleaning begins */
uint64_t cleaning_spare(const struct zones *zones, uint32_t most_moves);
uint64_t empty_blocks(const struct zones *zones);

/* By how much the untouched segments alone exceed the threshold. It needs no census. */
uint64_t cleaning_sure_surplus(const struct work *work);

/* Chooses the victims of a round. Returns false if none would pay. */
bool cleaning_plan(struct victims *victims, struct zones *zones, uint32_t most_moves,
                   bool is_needed, struct pace *pace);

/* Keeps guests from using up a small pool's empty segments while the mover is still counting. */
struct pace pace_before_census(const struct work *work);

/* How many blocks guests may have allocated when that much of the round is done. */
uint64_t pace_limit(const struct pace *pace, double progress);
