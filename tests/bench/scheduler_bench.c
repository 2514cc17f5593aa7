/* The scheduler's tables. All but the cost per request are in virtual time. */
#include "common/memory.h"
#include "tests/support/share_experiments.h"

#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

static void print_row(const struct named_timing *device, const char *name,
                      const struct workload *workloads, bool alike)
{
    struct share_result results[SCHEDULING_NONE + 1];
    printf("%-12s %-40s", device->name, name);
    for (enum scheduling kind = SCHEDULING_MOTS; kind <= SCHEDULING_NONE; kind++) {
        results[kind] = measure_shares(device->timing, kind, workloads, device->sample_time);
        printf(" %7.1f%%", 100 * results[kind].error);
    }
    if (alike)
        printf(" %7.1f%% %7.1f%%",
               100 * results[SCHEDULING_MOTS].bandwidth / results[SCHEDULING_NONE].bandwidth,
               100 * measure_lone_guest(device->timing, workloads, device->sample_time));
    printf("\n");
}

static void print_alike(const struct named_timing *device, const struct workload *workload)
{
    const struct workload workloads[SHARE_GUESTS] = {*workload, *workload, *workload, *workload};
    print_row(device, workload->name, workloads, true);
}

static void print_shares(const struct named_timing *device)
{
    static const struct workload stream = {.name = "sequential 128 KiB",
                                           .mean_bytes = 128 * KIB,
                                           .exact_size = true,
                                           .sequential = true};
    for (size_t i = 0; i < PAPER_WORKLOAD_COUNT; i++)
        print_alike(device, &paper_workloads[i]);
    print_alike(device, &stream);
    for (size_t i = 0; i < PAPER_WORKLOAD_COUNT; i++) {
        struct workload mix[SHARE_GUESTS];
        draw_paper_mix(i, mix);
        AUTO_FREE char *name =
            format_string("%s, %s, %s, %s", mix[0].name, mix[1].name, mix[2].name, mix[3].name);
        print_row(device, name, mix, false);
    }
}

static void print_pool_shares(void)
{
    static const struct device_timing disk = {.channels = 1,
                                              .read_time = 2 * MILLISECOND,
                                              .write_time = 2 * MILLISECOND,
                                              .bytes_per_second = 30000000};
    const struct workload reads = {"read", 32 * KIB, .writes_per_read = 0};
    const struct workload writes = {"write", 32 * KIB, .writes_per_read = INFINITY};
    const struct workload both = {"read and write", 32 * KIB, .writes_per_read = 1};
    const struct workload flushed = {"write and flush", 32 * KIB, INFINITY, .flushes = true};
    const struct workload small = {"write 4 KiB and flush", 4 * KIB, INFINITY, .flushes = true};
    const struct workload cases[][2] = {
        {reads, reads},     {both, both},      {reads, writes}, {writes, writes},
        {flushed, flushed}, {flushed, writes}, {small, small},
    };
    printf("\nThrough a real pool on a disk of 2 ms a request and 30 MB/s\n%-22s %-22s %21s %21s\n",
           "weights 10 and 4", "weights 7 and 1", "no cache", "write-behind cache");
    for (size_t i = 0; i < ARRAY_SIZE(cases); i++) {
        const struct workload *pair = cases[i];
        const struct workload workloads[SHARE_GUESTS] = {pair[0], pair[1], pair[0], pair[1]};
        printf("%-22s %-22s", pair[0].name, pair[1].name);
        /* A read that hits the cache takes its turn at the SSD, so such totals have no due. */
        for (unsigned cached = 0; cached <= (bool)isinf(pair[0].writes_per_read); cached++) {
            struct timed_pool_spec spec = {.disk_timing = &disk, .ssd_bytes = cached * GIB};
            struct share_result result = measure_pool_shares(&spec, workloads, 10 * SECOND);
            printf("  %5.1f%% at %5.1f MB/s", 100 * result.error, result.bandwidth / 1e6);
        }
        printf("\n");
    }
}

static void print_responsiveness(void)
{
    printf("\np99 of one 4 KiB read at a time beside three 128 KiB floods, over its p99 alone\n");
    for (size_t i = 0; i < FLOOD_COUNT; i++)
        printf("%-18s %.1f\n", floods[i].name, measure_tail_growth(&floods[i]));

    uint64_t slowest = 0;
    for (size_t i = 0; i < PAPER_WORKLOAD_COUNT; i++) {
        struct workload mix[SHARE_GUESTS];
        draw_paper_mix(i, mix);
        slowest = max_u64(slowest, measure_settling(&ssd_timing, mix));
    }
    printf("\nReversed weights settle within %.1f s in every mix on the clean SSD\n",
           (double)slowest / SECOND);
}

/* The same number of requests is outstanding however many guests there are. */
static double cpu_per_request(size_t guest_count)
{
    static const struct workload small = {.mean_bytes = 4 * KIB, .exact_size = true};
    struct rig *rig = rig_new(&ssd_timing, true);
    for (size_t i = 0; i < guest_count; i++) {
        AUTO_FREE char *name = format_string("guest-%zu", i);
        rig_add_load(rig, name, &small, (unsigned)(4000 / guest_count));
    }
    run_loop_for(rig->loop, SECOND);
    clock_t start = clock();
    rig_measure(rig, 0, 10 * SECOND);
    double nanoseconds = (double)(clock() - start) * SECOND / CLOCKS_PER_SEC;
    double requests = rig_bandwidth(rig) * 10 / (double)small.mean_bytes;
    rig_free(rig);
    return nanoseconds / requests;
}

static void print_cost(void)
{
    static const size_t counts[] = {4, 40, 250, 1000};
    double best[ARRAY_SIZE(counts)];
    for (size_t round = 0; round < 5; round++)
        for (size_t i = 0; i < ARRAY_SIZE(counts); i++)
            best[i] = fmin(round ? best[i] : INFINITY, cpu_per_request(counts[i]));
    printf("\nCPU time per request, with the simulated guest and device; least of five runs\n");
    for (size_t i = 0; i < ARRAY_SIZE(counts); i++)
        printf("%4zu guests %5.0f ns  %.2f\n", counts[i], best[i], best[i] / best[0]);
}

int main(int count, char **arguments)
{
    if (count > 1 && strcmp(arguments[1], "cost") == 0) {
        print_cost();
        return EXIT_SUCCESS;
    }
    printf(
        "Weights 10:7:4:1. The worst guest's distance from its due with MoTS, with it off and\n"
        "with no scheduling; then the bandwidth of all four and of one alone, over that with no\n"
        "scheduling.\n\n%-53s %8s %8s %8s %8s %8s\n",
        "", "MoTS", "time", "none", "total", "alone");
    for (size_t i = 0; i < NAMED_TIMING_COUNT; i++)
        print_shares(&named_timings[i]);

    print_pool_shares();
    print_responsiveness();
    print_cost();
    return EXIT_SUCCESS;
}
