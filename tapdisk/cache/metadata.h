/* Keeps copies of the store's metadata pages where the metadata directory says, and reads them. */
#pragma once

#include "policy/cache/metadata_directory.h"
#include "tapdisk/cache/pages.h"

struct metadata {
    struct pages *pages;
    struct ssd *ssd;
    struct metadata_directory *directory;
    uint64_t active_reads;
    uint64_t hit_pages;
    uint64_t miss_pages;
};

void metadata_start(struct metadata *metadata, struct pages *pages);

/* Runs the loop until every read has ended. */
void metadata_stop(struct metadata *metadata);
void metadata_release(struct metadata *metadata);
