/* A progress bar on standard error, drawn only on a terminal. */
#pragma once

#include "common/units.h"

/* How often to ask tapdisk about work that it does. */
#define PROGRESS_POLL_MICROSECONDS 200000

/* The owner sets `verb`, and leaves the rest zeroed. */
struct progress {
    const char *verb;
    bool has_begun;
    unsigned drawn_thousandths;
    struct size_text drawn_count;
};

void progress_show(struct progress *progress, uint64_t done_bytes, uint64_t total_bytes);

/* For work whose total is not known. */
void progress_count(struct progress *progress, uint64_t done_bytes);

/* Leaves the line empty for what is printed next. */
void progress_end(struct progress *progress);
