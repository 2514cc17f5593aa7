#include "policy/config/host_config.h"
#include "tests/support/unit.h"

#include <string.h>

static struct host_config *parse(const char *text, struct problems *problems)
{
    return host_config_parse("etc/t.yaml", text, strlen(text), problems);
}

TEST(every_key_is_read_and_the_rest_have_defaults)
{
    struct problems problems = {0};
    struct host_config *config = parse("pools:\n"
                                       "  main:\n"
                                       "    backing: nbd+unix:///?socket=/s\n"
                                       "    cache: {device: ssd.img, mode: write-through}\n"
                                       "    dedup: {chunking: off, index: 1G}\n"
                                       "    memory: 1.5G\n"
                                       "    defrag: off\n"
                                       "    discard: off\n"
                                       "    storage: san\n"
                                       "  007: {backing: /dev/sdb}\n"
                                       "images: {/mnt/nfs: {storage: filer},\n"
                                       "  /mnt/nfs/fast/: {storage: flash}}\n",
                                       &problems);
    assert_non_null(config);
    const struct pool_config *pool = host_config_find_pool(config, "main");
    assert_string_equal(pool->backing, "nbd+unix:///?socket=/s");
    assert_string_equal(pool->cache_device, "etc/ssd.img");
    assert_string_equal(pool->storage, "san");
    assert_int_equal(pool->settings.cache.mode, CACHE_WRITE_THROUGH);
    assert_int_equal(pool->settings.chunking, CHUNKING_OFF);
    assert_int_equal(pool->settings.memory, 3 * GIB / 2);
    assert_int_equal(pool->settings.index_bytes, GIB);
    assert_int_equal(pool->settings.defrag, DEFRAG_OFF);
    assert_int_equal(pool->settings.discard, DISCARD_OFF);

    pool = host_config_find_pool(config, "007");
    assert_string_equal(pool->backing, "/dev/sdb");
    assert_null(pool->cache_device);
    assert_int_equal(pool->settings.chunking, CHUNKING_HYBRID);
    assert_int_equal(pool->settings.memory, POOL_DEFAULT_MEMORY);
    assert_int_equal(pool->settings.defrag, DEFRAG_AUTO);
    assert_int_equal(pool->settings.discard, DISCARD_ON);
    assert_null(host_config_find_pool(config, "7"));
    assert_string_equal(config->images[0].folder, "/mnt/nfs");
    assert_string_equal(host_config_find_storage(config, "/mnt/nfs/a.img"), "filer");
    assert_string_equal(host_config_find_storage(config, "/mnt/nfs/fast/a.img"), "flash");
    assert_string_equal(host_config_find_storage(config, "nbd+unix:///?socket=/s"), "san");
    assert_null(host_config_find_storage(config, "/mnt/nfs2/a.img"));
    assert_null(host_config_find_storage(config, "etc/ssd.img"));
    host_config_free(config);
}

TEST(each_mistake_gets_one_line_that_names_it)
{
    static const char *const cases[][2] = {
        {"pools: {main: {backing: a, dedup: {index: 60M}, memory: 64M}}", "three quarters"},
        {"pools: {main: {bakcing: a}}",
         "t.yaml:1:16: unknown key \"bakcing\" under pools.main; did"},
        {"pools: {main: {memory: 1G}}", "pools.main has no \"backing\""},
        {"pools: {main: {backing: a, cache: {mode: write-behind}}}", "has no \"device\""},
        {"pools: {main: {backing: a, cache: b}}", "such as {device: ...}"},
        {"pools: {main: {backing: a, cache: {device: a}}}", "pool main already uses a"},
        {"pools: {one: {backing: a}, two: {backing: a}}", "pool one already uses a"},
        {"pools: {main: {backing: a, cache: {device: b, mode: write_through}}}",
         "\"write-through\"?"},
        {"pools: {main: {backing: a, memory: 512}}", "512 is out of range; use 16MiB"},
        {"pools: {main: {backing: ~/disk}}", "write the whole path"},
        {"pools: {main: {backing: a, defrag: on}}", "auto"},
        {"pools: {main: {backing: a, discard: false}}", "off"},
        {"pools: {a/b: {backing: a}}", "\"a/b\" cannot name a pool"},
        {"images: {nfs: {storage: x}}", "\"nfs\" under images"},
    };
    for (size_t i = 0; i < ARRAY_SIZE(cases); i++) {
        struct problems problems = {0};
        assert_null(parse(cases[i][0], &problems));
        assert_int_equal(problems.count, 1);
        if (!strstr(problems.items[0].text, cases[i][1]))
            fail_msg("expected %s, found %s", cases[i][1], problems.items[0].text);
        problems_clear(&problems);
    }
}

TEST(the_example_loads_and_a_missing_file_is_named)
{
    struct problems problems = {0};
    struct host_config *config = host_config_load("config/tapdisk.yaml", &problems);
    assert_non_null(config);
    host_config_free(config);
    assert_null(host_config_load("config/absent.yaml", &problems));
    assert_non_null(strstr(problems.items[0].text, "config/absent.yaml: cannot read"));
    problems_clear(&problems);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_key_is_read_and_the_rest_have_defaults),
        cmocka_unit_test(each_mistake_gets_one_line_that_names_it),
        cmocka_unit_test(the_example_loads_and_a_missing_file_is_named),
    };
    return RUN_TESTS(tests);
}
