#include "tapdisk/store/txn/page_deltas.h"

#include "common/memory.h"

#include <stdlib.h>
#include <string.h>

#define MEMORY_PER_BUCKET 1024
#define RUN_COUNT_SHIFT 16

struct page_delta {
    struct dirt dirt;
    struct page_delta *next_in_bucket;

    /* Each is a word with its first word and its length, and then the words. Later ones win. */
    uint32_t runs[];
};

static_assert(sizeof(struct page_delta) + 3 * sizeof(void *) <= DELTA_BASE_BYTES,
              "a delta's weight covers the heap's header and padding");

void page_deltas_init(struct page_deltas *deltas, uint64_t memory)
{
    deltas->bucket_bits = 1;
    while (UINT64_C(1) << deltas->bucket_bits < memory / MEMORY_PER_BUCKET)
        deltas->bucket_bits++;
    deltas->buckets =
        allocate_zeroed((size_t)1 << deltas->bucket_bits, sizeof(struct page_delta *));
}

void page_deltas_destroy(struct page_deltas *deltas)
{
    for (size_t i = 0; deltas->bytes > 0 && i < (size_t)1 << deltas->bucket_bits; i++) {
        for (struct page_delta *delta = deltas->buckets[i], *next; delta; delta = next) {
            next = delta->next_in_bucket;
            free(delta);
        }
    }
    free(deltas->buckets);
}

static struct page_delta **link_to(const struct page_deltas *deltas, uint64_t address)
{
    struct page_delta **link = &deltas->buckets[page_bucket(address, deltas->bucket_bits)];
    while (*link && (*link)->dirt.address != address)
        link = &(*link)->next_in_bucket;
    return link;
}

struct dirt *page_deltas_find(const struct page_deltas *deltas, uint64_t address)
{
    struct page_delta *delta = deltas->bytes > 0 ? *link_to(deltas, address) : NULL;
    return delta ? &delta->dirt : NULL;
}

static size_t run_words(const struct page_delta *delta)
{
    return (delta->dirt.weight - DELTA_BASE_BYTES) / sizeof(uint32_t);
}

/* For a link that has been copied to another place. */
static void mend_neighbours(struct list *link)
{
    link->previous->next = link;
    link->next->previous = link;
}

static struct page_delta *insert(struct page_deltas *deltas, const struct dirt *dirt, size_t words)
{
    struct page_delta *delta = allocate_zeroed(1, sizeof(*delta) + words * sizeof(uint32_t));
    delta->dirt = *dirt;
    delta->dirt.weight = (uint16_t)(DELTA_BASE_BYTES + words * sizeof(uint32_t));
    deltas->bytes += delta->dirt.weight;
    *link_to(deltas, dirt->address) = delta;
    return delta;
}

struct dirt *page_deltas_add(struct page_deltas *deltas, uint64_t address)
{
    return &insert(deltas, &(struct dirt){.address = address}, 0)->dirt;
}

static size_t put_run(uint32_t *runs, size_t first_word, size_t word_count, const void *words)
{
    runs[0] = (uint32_t)(first_word | word_count << RUN_COUNT_SHIFT);
    memcpy(&runs[1], words, word_count * sizeof(uint32_t));
    return 1 + word_count;
}

void page_deltas_append(struct page_deltas *deltas, struct dirt *dirt, size_t first_word,
                        size_t word_count, const void *words)
{
    struct page_delta **link = link_to(deltas, dirt->address);
    struct page_delta *delta = CONTAINER_OF(dirt, struct page_delta, dirt);
    size_t used = run_words(delta);
    delta = *link = reallocate(
        delta, 1, sizeof(*delta) + used * sizeof(uint32_t) + DELTA_RUN_BYTES(word_count));
    mend_neighbours(&delta->dirt.link);
    put_run(&delta->runs[used], first_word, word_count, words);
    delta->dirt.weight += (uint16_t)DELTA_RUN_BYTES(word_count);
    deltas->bytes += DELTA_RUN_BYTES(word_count);
}

/* Returns the first word from `word` on that is changed, or that is not. */
static size_t find_word(const struct page *page, size_t word, bool is_changed)
{
    for (; word < PAYLOAD_WORDS; word = round_up(word + 1, 64)) {
        uint64_t bits = page->changed_words[word / 64];
        bits = (is_changed ? bits : ~bits) >> (word % 64);
        if (bits)
            return word + (size_t)__builtin_ctzll(bits);
    }
    return PAYLOAD_WORDS;
}

struct dirt *page_deltas_take_from(struct page_deltas *deltas, struct page *page)
{
    uint32_t runs[PAYLOAD_WORDS + 1]; /* between two runs lies a word that is in neither */
    size_t used = 0;
    for (size_t first = find_word(page, 0, true), end; first < PAYLOAD_WORDS;
         first = find_word(page, end, true)) {
        end = find_word(page, first, false);
        used += put_run(&runs[used], first, end - first, &page->payload.words[first]);
    }
    struct page_delta *delta = insert(deltas, &page->dirt, used);
    memcpy(delta->runs, runs, used * sizeof(uint32_t));
    mend_neighbours(&delta->dirt.link);
    page->dirty = false;
    return &delta->dirt;
}

void page_deltas_give_to(struct page_deltas *deltas, struct dirt *dirt, struct page *page)
{
    struct page_delta *delta = CONTAINER_OF(dirt, struct page_delta, dirt);
    page->dirt = *dirt;
    page->dirt.weight = DELTA_BASE_BYTES;
    page->dirty = true;
    page->complete = dirt->starts_zeroed;
    mend_neighbours(&page->dirt.link);
    for (size_t i = 0, count; i < run_words(delta); i += 1 + count) {
        size_t first = delta->runs[i] % (1 << RUN_COUNT_SHIFT);
        count = delta->runs[i] >> RUN_COUNT_SHIFT;
        memcpy(&page->payload.words[first], &delta->runs[i + 1], count * sizeof(uint32_t));
        if (page_mark_words(page, first, count))
            page->dirt.weight += (uint16_t)DELTA_RUN_BYTES(count);
    }
    deltas->bytes -= dirt->weight;
    *link_to(deltas, dirt->address) = delta->next_in_bucket;
    free(delta);
}
