#include "tapdisk/store/volume/vetting.h"

#include "common/memory.h"
#include "tapdisk/store/io/scattered_read.h"
#include "tapdisk/store/space/damage.h"
#include "tapdisk/store/volume/mend.h"
#include "tapdisk/store/volume/volume_state.h"

#include <stdlib.h>

struct candidate {
    uint64_t address;
    enum verdict verdict;
};

struct vetting {
    struct volume_set *set;
    const struct hashed_extent *extent;
    struct guest *guest;
    struct reuse_pin pin; /* from the first address on, or a mend could hit another's new data */
    struct list waiters;
    struct scattered_read read;
    uint32_t pending; /* the read, and mendings */
    struct candidate candidates[];
};

struct candidate_mending {
    struct mending mending;
    struct vetting *vetting;
    struct candidate *candidate;
};

struct vetting *vetting_new(struct volume_set *set, const struct hashed_extent *extent,
                            struct guest *guest)
{
    struct vetting *vetting =
        allocate_zeroed(1, sizeof(*vetting) + extent->count * sizeof(struct candidate));
    vetting->set = set;
    vetting->extent = extent;
    vetting->guest = guest;
    list_init(&vetting->waiters);
    return vetting;
}

void vetting_free(struct vetting *vetting)
{
    reuse_pin_drop(vetting->set->txn, &vetting->pin);
    free(vetting);
}

enum verdict vetting_verdict(const struct vetting *vetting, uint32_t index, uint64_t address)
{
    const struct candidate *candidate = &vetting->candidates[index];
    return candidate->address == address ? candidate->verdict : VERDICT_NONE;
}

void vetting_add(struct vetting *vetting, uint32_t index, uint64_t address)
{
    if (vetting_verdict(vetting, index, address) != VERDICT_NONE)
        return;
    vetting->candidates[index] = (struct candidate){address, VERDICT_NONE};
    reuse_pin_take(vetting->set->txn, &vetting->pin);
}

static bool is_open(const struct candidate *candidate)
{
    return candidate->address && candidate->verdict == VERDICT_NONE;
}

/* A write of one pattern names the same block many times over. */
static bool repeats_last(const struct vetting *vetting, uint32_t index)
{
    const uint64_t *checksums = vetting->extent->checksums;
    return index > 0 && checksums[index] == checksums[index - 1] &&
           vetting->candidates[index].address == vetting->candidates[index - 1].address;
}

static void finish_vetting(struct vetting *vetting)
{
    for (uint32_t index = 1; index < vetting->extent->count; index++)
        if (is_open(&vetting->candidates[index]))
            vetting->candidates[index].verdict = vetting->candidates[index - 1].verdict;
    /* The write may go on to wait for space, which its own pin would hold back. */
    reuse_pin_drop(vetting->set->txn, &vetting->pin);
    loop_wake_all(vetting->set->loop, &vetting->waiters);
}

static void end_part(struct vetting *vetting)
{
    if (--vetting->pending == 0)
        finish_vetting(vetting);
}

static void finish_mending(struct mending *mending, int result)
{
    struct candidate_mending *finished = CONTAINER_OF(mending, struct candidate_mending, mending);
    struct vetting *vetting = finished->vetting;
    if (result == 0)
        finished->candidate->verdict = VERDICT_SOUND;
    free(finished);
    end_part(vetting);
}

static void start_mending(struct scattered_read *read, const struct wanted_block *block, int cause)
{
    struct vetting *vetting = CONTAINER_OF(read, struct vetting, read);
    struct candidate_mending *started = NEW(struct candidate_mending);
    started->vetting = vetting;
    started->candidate = &vetting->candidates[block->place];
    started->candidate->verdict = VERDICT_BAD;
    started->mending = (struct mending){
        .set = vetting->set,
        .guest = vetting->guest,
        .pin = &vetting->pin,
        .block = {block->address, block->checksum},
        .cause = cause,
        .data = (void *)(vetting->extent->data + (size_t)block->place * BLOCK_BYTES),
        .done = finish_mending,
    };
    vetting->pending++;
    mend_from_data(&started->mending);
}

static void finish_read(struct scattered_read *read, int result)
{
    (void)result; /* nobody stops it */
    struct vetting *vetting = CONTAINER_OF(read, struct vetting, read);
    for (size_t i = 0; i < read->count; i++) {
        struct candidate *candidate = &vetting->candidates[read->blocks[i].place];
        if (is_open(candidate)) {
            candidate->verdict = VERDICT_SOUND;
            damage_forget(vetting->set->space, candidate->address, 1);
        }
    }
    free(read->blocks);
    end_part(vetting);
}

int vetting_run(struct vetting *vetting)
{
    const struct hashed_extent *extent = vetting->extent;
    struct scattered_read *read = &vetting->read;
    *read = (struct scattered_read){
        .backing = vetting->set->backing,
        .guest = vetting->guest,
        .blocks = allocate_zeroed(extent->count, sizeof(*read->blocks)),
        .span_blocks = guest_span_blocks(extent->count),
        .bad = start_mending,
        .done = finish_read,
    };
    for (uint32_t index = 0; index < extent->count; index++)
        if (is_open(&vetting->candidates[index]) && !repeats_last(vetting, index))
            read->blocks[read->count++] = (struct wanted_block){vetting->candidates[index].address,
                                                                extent->checksums[index], index};
    vetting->pending = 1;
    if (read->count == 0) {
        finish_read(read, 0); /* only repeats are left, if anything */
        return 0;
    }
    scattered_read_start(read);
    return op_wait_out_of_turn(vetting->set->txn, &vetting->waiters);
}
