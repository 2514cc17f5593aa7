/* Keeps copies of the store's metadata pages where the metadata directory says, and reads them. */
#pragma once

#include "policy/cache/metadata_directory.h"
#include "tapdisk/cache/pages.h"

struct metadata {
    struct pages *pages;
    struct ssd *ssd;
    struct metadata_directory *directory;
    uint64_t found_label; /* of the disk at the open, or 0 */
    uint64_t final_label; /* and at the close */
    uint64_t active_reads;
    uint64_t hit_pages;
    uint64_t miss_pages;
};

void metadata_start(struct metadata *metadata, struct pages *pages, struct disk_state state);

/* Takes a lent chunk if `list`, its last pages, says that it holds the disk's present metadata. */
bool metadata_load_chunk(struct metadata *metadata, uint32_t chunk,
                         const struct record_header *list);

/* Runs the loop until every read has ended, and the chunks have lists if there is a label. */
void metadata_stop(struct metadata *metadata);
void metadata_release(struct metadata *metadata);
