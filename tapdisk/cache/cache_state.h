/* An open cache, for the files of this folder alone. */
#pragma once

#include "tapdisk/cache/intents.h"
#include "tapdisk/cache/metadata.h"
#include "tapdisk/cache/reader.h"
#include "tapdisk/cache/recovery.h"

struct cache {
    struct ssd ssd;
    struct pages pages;
    struct reader reader;
    struct metadata metadata;
    struct write_log log;
    struct intents intents;
    struct recovery recovery;
};
