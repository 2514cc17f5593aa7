/*
 * Which segments have had blocks freed, and then a whole period of peace. The log soon reuses much
 * of what is freed, and a segment that is still losing blocks will have longer runs later.
 *
 * Segments share bits in a pool of more than 4 TiB, or in one that has grown a lot. So a segment
 * may be called ripe without reason, and may ripen later than it should.
 */
#pragma once

#include "common/base.h"

struct ripening {
    size_t words;
    uint64_t *fresh;   /* had a free in this period */
    uint64_t *waiting; /* in the last */
    uint64_t *ripe;
};

void ripening_init(struct ripening *ripening, uint64_t segments);
void ripening_destroy(struct ripening *ripening);

void ripening_note_free(struct ripening *ripening, uint64_t segment);

/* Has every segment ripen with this period, unless it has a free. */
void ripening_expect_all(struct ripening *ripening);

/* Forgets what was ripe, and begins a period. */
void ripening_advance(struct ripening *ripening);
bool ripening_has_unripe(const struct ripening *ripening);

bool ripening_is_ripe(const struct ripening *ripening, uint64_t segment);

/* The first ripe one from `segment` on, or `end`. */
uint64_t ripening_next(const struct ripening *ripening, uint64_t segment, uint64_t end);
