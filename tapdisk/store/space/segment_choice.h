/* For allocator.c: which segments can be had, and which of them is the emptiest. */
#pragma once

#include "tapdisk/store/space/allocator.h"

struct choice {
    uint64_t segment;
    uint32_t free_blocks;
    uint32_t row; /* of empty segments, from this one on */
};

void segments_release_pending(struct space *space);

/* Absorbs a failure, unless there are so many that the whole device seems to be failing. */
MUST_CHECK int segments_quarantine_on_failure(struct space *space, struct segment_range range,
                                              int result);

void segments_lift_quarantine(struct space *space);
bool segments_is_quarantined(const struct allocator *allocator, uint64_t segment);

/* Gives no page if the group has to be quarantined. */
MUST_CHECK int segments_get_usage(struct space *space, uint64_t group, struct page **usage);

/* After a start, groups are looked at a few at a time, so that the first write need not wait. */
void segments_survey_ahead(struct space *space);

/* Finds the emptiest segment with at least `least` free blocks. Failing that, it has none. */
MUST_CHECK int segments_find_emptiest(struct space *space, uint32_t least, struct choice *choice);

/* For when no untouched segment is left: it also waits for groups that are not yet surveyed. */
MUST_CHECK int segments_find_any_room(struct space *space, struct choice *choice);

/* Saves a disk the seek, so it reads no page to find out. */
struct choice segments_next_if_empty(struct space *space, const struct cursor *cursor);

/* Among some groups from the cursor's on, as far as their usage is in memory. */
struct choice segments_longest_row(struct space *space, const struct cursor *cursor);
