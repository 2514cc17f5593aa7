/*
 * Chooses where new blocks go. A cursor sweeps one segment at a time, and fills its holes in order.
 * It goes on into the next segment if that is empty, and else into the emptiest. Guests' data,
 * pages and the mover have cursors of their own, which keeps data contiguous. All guests share one,
 * since a disk would have to seek each time that the writer changes.
 *
 * Segments whose bookkeeping is damaged or unreadable are quarantined for a while, or else the
 * emptiest would be chosen again and again, and fail every guest's writes.
 */
#pragma once

#include "tapdisk/store/space/space.h"

#define PENDING_FREE_SEGMENTS 32
#define QUARANTINED_RANGES 16

struct cursor {
    bool active;
    bool passed_freed; /* blocks that could not be reused yet */
    struct segment_offset next;
};

/* A segment whose holes cannot be filled until commit `position` is safe. */
struct pending_free_segment {
    uint64_t segment;
    uint64_t position;
};

struct segment_range {
    uint64_t first;
    uint64_t count;
};

enum cursor_kind {
    CURSOR_DATA,
    CURSOR_PAGES,
    CURSOR_MOVED,
    CURSOR_ORDERED,
    CURSORS,
};

struct allocator {
    struct cursor cursors[CURSORS];
    uint16_t *most_free; /* per group: no segment that could be chosen has more */
    uint64_t surveyed_groups;
    struct pending_free_segment pending_free[PENDING_FREE_SEGMENTS];
    size_t pending_free_count;
    struct segment_range quarantined[QUARANTINED_RANGES];
    size_t quarantined_count;
    uint64_t quarantined_until;
};

void allocator_destroy(struct space *space);
void allocator_note_free(struct space *space, uint64_t segment, uint32_t free_blocks);

/* Segments that could not be chosen may be chosen now. */
void allocator_reconsider(struct space *space, struct segment_range range);
