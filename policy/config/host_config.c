#include "policy/config/host_config.h"

#include "common/memory.h"
#include "common/text_file.h"
#include "common/units.h"
#include "policy/config/shared_names.h"
#include "policy/yaml/schema.h"

#include <ctype.h>
#include <stdlib.h>
#include <string.h>

#define POOL_NAME_MAX 63
#define POOLS_MAX 1024

static char *read_storage(const struct field *field)
{
    const char *text = field_text(field);
    if (text && (!*text || strlen(text) > SHARED_NAME_MAX))
        field_complain(field, "this cannot name a storage system; use 1 to %d bytes",
                       SHARED_NAME_MAX);
    return text ? copy_string(text) : NULL;
}

bool is_on_ceph(const char *device)
{
    return device && strncmp(device, "rbd:", 4) == 0;
}

static bool is_remote(const char *device)
{
    size_t scheme = strspn(device, "abcdefghijklmnopqrstuvwxyz+");
    return is_on_ceph(device) || strncmp(device + scheme, "://", 3) == 0;
}

static bool uses_device(const struct pool_config *pool, const char *device)
{
    return (pool->backing && strcmp(pool->backing, device) == 0) ||
           (pool->cache_device && strcmp(pool->cache_device, device) == 0);
}

/* A relative path starts at the file, so that every command finds the same device. */
static char *read_device(const struct host_config *config, const struct field *field)
{
    const char *text = field_text(field);
    if (!text)
        return NULL;
    if (text[0] == '~' || text[0] == '$')
        field_complain(field, "\"%s\" is not expanded as in a shell; write the whole path", text);
    const char *path = field->document->path;
    const char *slash = strrchr(path, '/');
    int folder_length = slash && text[0] != '/' && !is_remote(text) ? (int)(slash - path) + 1 : 0;
    char *device = format_string("%.*s%s", folder_length, path, text);
    for (size_t i = 0; i < config->pool_count; i++)
        if (uses_device(&config->pools[i], device))
            field_complain(field, "pool %s already uses %s; give each use its own device",
                           config->pools[i].name, text);
    return device;
}

static void complain_of_missing(const struct field *field, const char *key, const char *meaning)
{
    document_complain(field->document, field->key, "%s has no \"%s\"; add it, naming %s",
                      field_path(field).text, key, meaning);
}

static uint32_t read_percent(const struct field *field)
{
    static const struct number_rule rule = {parse_percentage, 10000, 1000000, "1% to 100%"};
    uint64_t millionths = 0;
    field_number(field, &rule, &millionths);
    return (uint32_t)(millionths / rule.least);
}

static void read_chunk_size(const struct field *field, uint64_t *bytes)
{
    static const struct number_rule rule = {parse_size, CACHE_MIN_CHUNK_BYTES,
                                            CACHE_MAX_CHUNK_BYTES, "64KiB to 16MiB"};
    if (field_number(field, &rule, bytes) && (*bytes & (*bytes - 1)) != 0)
        field_complain(field, "%s is not a power of two; use one, such as 512KiB",
                       field_text(field));
}

static void read_cache(const struct host_config *config, const struct field *field,
                       struct pool_config *pool)
{
    enum {
        DEVICE,
        MODE,
        SIZE,
        CHUNK_SIZE,
        DIRTY_LIMIT,
        READ_SHARE,
        REPLACEMENT,
        AGE_WEIGHT,
        STREAM_LENGTH,
        RAM_BUFFER,
        KEY_COUNT
    };
    static const char *const keys[KEY_COUNT + 1] = {
        [DEVICE] = "device",
        [MODE] = "mode",
        [SIZE] = "size",
        [CHUNK_SIZE] = "chunk_size",
        [DIRTY_LIMIT] = "dirty_limit",
        [READ_SHARE] = "read_share",
        [REPLACEMENT] = "replacement",
        [AGE_WEIGHT] = "age_weight",
        [STREAM_LENGTH] = "stream_length",
        [RAM_BUFFER] = "ram_buffer",
    };
    static const char *const modes[] = {
        [CACHE_WRITE_BEHIND] = "write-behind", [CACHE_WRITE_THROUGH] = "write-through", NULL};
    static const char *const replacements[] = {
        [REPLACEMENT_BRI] = "bri", [REPLACEMENT_LRU] = "lru", [REPLACEMENT_LARC] = "larc", NULL};
    static const struct number_rule amount = {parse_size, MIB, 8 * TIB, "1MiB to 8TiB"};
    static const struct number_rule buffer = {parse_size, 4 * KIB, 64 * MIB, "4KiB to 64MiB"};

    struct field fields[KEY_COUNT];
    if (field_read_keys(field, keys, fields) && field_has_value(field) && !fields[DEVICE].value)
        complain_of_missing(field, "device", "the SSD");
    pool->cache_device = read_device(config, &fields[DEVICE]);
    struct cache_settings *settings = &pool->settings.cache;
    if (is_on_ceph(pool->cache_device))
        field_complain(&fields[DEVICE], "a cache cannot be on Ceph; name a local SSD");
    /* Another host may take the pool over, and could not reach this one's SSD. */
    settings->mode = !fields[MODE].value && is_on_ceph(pool->backing)
                         ? CACHE_WRITE_THROUGH
                         : field_choice(&fields[MODE], modes);
    settings->replacement = field_choice(&fields[REPLACEMENT], replacements);
    settings->read_percent = read_percent(&fields[READ_SHARE]);
    settings->age_percent = read_percent(&fields[AGE_WEIGHT]);
    read_chunk_size(&fields[CHUNK_SIZE], &settings->chunk_bytes);
    field_number(&fields[SIZE], &amount, &settings->size);
    field_number(&fields[DIRTY_LIMIT], &amount, &settings->dirty_limit);
    field_number(&fields[STREAM_LENGTH], &amount, &settings->stream_bytes);
    field_number(&fields[RAM_BUFFER], &buffer, &settings->buffer_bytes);
}

static void read_dedup(const struct field *field, struct pool_settings *settings)
{
    enum {
        CHUNKING,
        INDEX,
        KEY_COUNT
    };
    static const char *const keys[KEY_COUNT + 1] = {[CHUNKING] = "chunking", [INDEX] = "index"};
    static const char *const chunkings[] = {
        [CHUNKING_HYBRID] = "hybrid",
        [CHUNKING_EXTENT] = "extent",
        [CHUNKING_BLOCK] = "block",
        [CHUNKING_OFF] = "off",
        NULL,
    };
    const struct number_rule index = {parse_size, 256,
                                      settings->memory * POOL_MAX_INDEX_PERCENT / 100,
                                      "256B to three quarters of the pool's memory"};
    struct field fields[KEY_COUNT];
    field_read_keys(field, keys, fields);
    settings->chunking = field_choice(&fields[CHUNKING], chunkings);
    field_number(&fields[INDEX], &index, &settings->index_bytes);
}

/* The name appears in targets, export names and file names. */
static bool is_good_pool_name(const char *name)
{
    for (const unsigned char *at = (const unsigned char *)name; *at; at++)
        if (*at < 0x80 && !isalnum(*at) && !strchr("._-", *at))
            return false;
    return *name && *name != '.' && *name != '-' && strlen(name) <= POOL_NAME_MAX;
}

static void read_pool(struct host_config *config, const struct field *field)
{
    enum {
        BACKING,
        CACHE,
        DEDUP,
        DEFRAG,
        DISCARD,
        MEMORY,
        STORAGE,
        THREAD,
        KEY_COUNT
    };
    static const char *const keys[KEY_COUNT + 1] = {
        [BACKING] = "backing", [CACHE] = "cache",   [DEDUP] = "dedup",     [DEFRAG] = "defrag",
        [DISCARD] = "discard", [MEMORY] = "memory", [STORAGE] = "storage", [THREAD] = "thread",
    };
    static const char *const threads[] = {
        [THREAD_AUTO] = "auto", [THREAD_OWN] = "own", [THREAD_MAIN] = "main", NULL};
    static const char *const defrags[] = {[DEFRAG_AUTO] = "auto", [DEFRAG_OFF] = "off", NULL};
    static const char *const discards[] = {[DISCARD_ON] = "on", [DISCARD_OFF] = "off", NULL};
    static const struct number_rule memory = {parse_size, POOL_MIN_MEMORY, TIB, "16MiB to 1TiB"};

    struct pool_config *pool = &config->pools[config->pool_count++];
    pool->name = copy_string(field->key->text);
    if (!is_good_pool_name(pool->name))
        document_complain(field->document, field->key,
                          "\"%.80s\" cannot name a pool; use up to %d letters, digits and ._-, "
                          "starting with a letter or digit",
                          pool->name, POOL_NAME_MAX);
    struct field fields[KEY_COUNT];
    if (field_read_keys(field, keys, fields) && !fields[BACKING].value)
        complain_of_missing(field, "backing", "the pool's disk or file");
    pool->backing = read_device(config, &fields[BACKING]);
    pool->storage = read_storage(&fields[STORAGE]);
    pool->thread = field_choice(&fields[THREAD], threads);
    pool->settings.defrag = field_choice(&fields[DEFRAG], defrags);
    pool->settings.discard = field_choice(&fields[DISCARD], discards);
    pool->settings.memory = POOL_DEFAULT_MEMORY;
    field_number(&fields[MEMORY], &memory, &pool->settings.memory);
    read_cache(config, &fields[CACHE], pool);
    read_dedup(&fields[DEDUP], &pool->settings);
}

static void read_image(struct host_config *config, const struct field *field)
{
    static const char *const keys[] = {"storage", NULL};
    struct image_config *image = &config->images[config->image_count++];
    image->folder = copy_string(field->key->text);
    if (image->folder[0] != '/')
        document_complain(field->document, field->key,
                          "\"%.80s\" under images is not a folder; give its path from /",
                          image->folder);
    struct field storage;
    if (field_read_keys(field, keys, &storage) && !storage.value)
        complain_of_missing(field, "storage", "the storage system");
    image->storage = read_storage(&storage);
}

struct host_config *host_config_parse(const char *path, const void *bytes, size_t size,
                                      struct problems *problems)
{
    enum {
        POOLS,
        IMAGES,
        KEY_COUNT
    };
    static const char *const keys[KEY_COUNT + 1] = {[POOLS] = "pools", [IMAGES] = "images"};
    struct document document;
    document_parse(&document, path, bytes, size, problems);
    struct field root = field_root(&document);
    struct field fields[KEY_COUNT];
    field_read_keys(&root, keys, fields);

    struct host_config *config = NEW(struct host_config);
    config->path = copy_string(path);
    size_t count = field_entry_count(&fields[POOLS]);
    if (count > POOLS_MAX) {
        field_complain(&fields[POOLS], "there are more than %d; check that this is the right file",
                       POOLS_MAX);
        count = 0;
    }
    config->pools = allocate_zeroed(count, sizeof(*config->pools));
    for (size_t i = 0; i < count; i++) {
        struct field pool = field_entry(&fields[POOLS], i);
        read_pool(config, &pool);
    }
    count = field_entry_count(&fields[IMAGES]);
    config->images = allocate_zeroed(count, sizeof(*config->images));
    for (size_t i = 0; i < count; i++) {
        struct field image = field_entry(&fields[IMAGES], i);
        read_image(config, &image);
    }
    if (document_close(&document))
        return config;
    host_config_free(config);
    return NULL;
}

struct host_config *host_config_load(const char *path, struct problems *problems)
{
    AUTO_FREE char *bytes = NULL;
    size_t size;
    struct error error;
    if (read_text_file(path, &bytes, &size, &error) == 0)
        return host_config_parse(path, bytes, size, problems);
    problems_add(problems, path, 0, 0, error.message);
    return NULL;
}

static void assign_text(char **to, const char *from)
{
    free(*to);
    *to = from ? copy_string(from) : NULL;
}

void pool_config_assign_cache(struct pool_config *to, const struct pool_config *from)
{
    assign_text(&to->cache_device, from->cache_device);
    to->settings.cache = from->settings.cache;
}

void pool_config_assign(struct pool_config *to, const struct pool_config *from)
{
    assign_text(&to->name, from->name);
    assign_text(&to->backing, from->backing);
    assign_text(&to->cache_device, from->cache_device);
    assign_text(&to->storage, from->storage);
    to->thread = from->thread;
    to->settings = from->settings;
}

void pool_config_clear(struct pool_config *pool)
{
    pool_config_assign(pool, &(struct pool_config){0});
}

static bool texts_differ(const char *a, const char *b)
{
    return a && b ? strcmp(a, b) != 0 : a != b;
}

bool cache_settings_are_alike(const struct cache_settings *a, const struct cache_settings *b)
{
    return a->mode == b->mode && a->replacement == b->replacement && a->size == b->size &&
           a->chunk_bytes == b->chunk_bytes && a->dirty_limit == b->dirty_limit &&
           a->stream_bytes == b->stream_bytes && a->buffer_bytes == b->buffer_bytes &&
           a->read_percent == b->read_percent && a->age_percent == b->age_percent;
}

const char *pool_config_difference(const struct pool_config *a, const struct pool_config *b)
{
    if (texts_differ(a->backing, b->backing))
        return "backing";
    if (texts_differ(a->storage, b->storage))
        return "storage";
    if (a->thread != b->thread)
        return "thread";
    if (a->settings.memory != b->settings.memory)
        return "memory";
    if (a->settings.chunking != b->settings.chunking ||
        a->settings.index_bytes != b->settings.index_bytes)
        return "dedup";
    if (texts_differ(a->cache_device, b->cache_device) ||
        (a->cache_device && !cache_settings_are_alike(&a->settings.cache, &b->settings.cache)))
        return "cache";
    return NULL;
}

void host_config_free(struct host_config *config)
{
    if (!config)
        return;
    for (size_t i = 0; i < config->pool_count; i++)
        pool_config_clear(&config->pools[i]);
    for (size_t i = 0; i < config->image_count; i++) {
        free(config->images[i].folder);
        free(config->images[i].storage);
    }
    free(config->path);
    free(config->pools);
    free(config->images);
    free(config);
}

const char *host_config_find_storage(const struct host_config *config, const char *location)
{
    for (size_t i = 0; i < config->pool_count; i++)
        if (config->pools[i].storage && strcmp(config->pools[i].backing, location) == 0)
            return config->pools[i].storage;
    const char *storage = NULL;
    size_t longest = 0;
    for (size_t i = 0; i < config->image_count; i++) {
        const char *folder = config->images[i].folder;
        size_t length = strlen(folder);
        while (length > 0 && folder[length - 1] == '/')
            length--;
        if (length >= longest && strncmp(location, folder, length) == 0 &&
            (location[length] == '/' || !location[length])) {
            storage = config->images[i].storage;
            longest = length;
        }
    }
    return storage;
}

const struct pool_config *host_config_find_pool(const struct host_config *config, const char *name)
{
    for (size_t i = 0; i < config->pool_count; i++)
        if (strcmp(config->pools[i].name, name) == 0)
            return &config->pools[i];
    return NULL;
}
