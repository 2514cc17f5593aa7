#include "tapdisk/store/volume/interference.h"

#define IDLE_TIME SECOND

/* An account is busy once it is a burst ahead of one request in each spacing. */
#define TRICKLE_SPACING (200 * MILLISECOND)
#define POOLED_SPACING (50 * MILLISECOND)
#define TRICKLE_BURST (3 * SECOND)

/* Of the usual latency. */
#define SLOWED_PERCENT 110
#define NEARLY_LATE_PERCENT 160
#define LATE_PERCENT 200

/* A write that only reaches memory usually takes no time at all, and nobody feels this much. */
#define LEAST_LATENCY (20 * MICROSECOND)

#define COST_OF_SLOWED 4
#define COST_OF_NEARLY_LATE 32 /* the usual latency is only an estimate */
#define COST_OF_LATE 160

/* A very late request costs more, so that a guest loses at most about a tenth of its time. */
#define COST_PER_LATENCY 10
#define MOST_COST 2000

/* Lets a turn that is felt by one of many guests go unpunished, if that guest's last was long ago.
 */
#define MOST_CREDIT (3 * COST_OF_LATE)

#define SAMPLE_REQUESTS 32

/* What was usual under an earlier, heavier load must not excuse the jobs for long. */
#define MOST_UNSAMPLED 1024

/* A queue that has built up behind a turn drains in this many times the turn's length. */
#define AFTERMATH_PER_TURN 8

void interference_note_request(struct interference *interference, struct request *request)
{
    interference->last_request = loop_now(interference->loop);
    request->reached_volume_at = interference->last_request + 1; /* never 0 */
    interference->requests++;
}

static bool is_busy(const struct delay_account *account, uint64_t now)
{
    return account->drained_at > now + TRICKLE_BURST;
}

static bool count_request(struct delay_account *account, uint64_t spacing, uint64_t now)
{
    account->drained_at =
        min_u64(max_u64(account->drained_at, now) + spacing, now + TRICKLE_BURST + IDLE_TIME);
    return is_busy(account, now);
}

/* The lesser of two samples' worst, so that one stray request does not excuse the jobs. */
static void learn(struct delay_account *account, uint64_t latency)
{
    account->slowest[0] = max_u64(account->slowest[0], latency + 1);
    if (++account->sampled < SAMPLE_REQUESTS)
        return;
    account->usual_latency = account->slowest[1] ? min_u64(account->slowest[0], account->slowest[1])
                                                 : account->slowest[0];
    account->slowest[1] = account->slowest[0];
    account->slowest[0] = 0;
    account->sampled = 0;
    account->unsampled = 0;
}

static void earn(struct delay_account *account)
{
    account->credit += account->credit < MOST_CREDIT;
}

static uint64_t cost_of(const struct delay_account *account, uint64_t percent)
{
    if (percent < NEARLY_LATE_PERCENT || account->usual_latency == 0)
        return COST_OF_SLOWED;
    if (percent < LATE_PERCENT)
        return COST_OF_NEARLY_LATE;
    return clamp_u64(percent * COST_PER_LATENCY / 100, COST_OF_LATE, MOST_COST);
}

static void charge(struct interference *interference, struct delay_account *account,
                   enum request_class sort, uint64_t arrival)
{
    uint64_t now = loop_now(interference->loop);
    uint64_t percent = (now - arrival) * 100 / max_u64(account->usual_latency, LEAST_LATENCY);
    account->unsampled++;
    if (percent < SLOWED_PERCENT) {
        earn(account);
        return;
    }
    uint64_t cost = cost_of(account, percent);
    /* A guest that flushes its write is late if either is. */
    account->credit -= (int64_t)(sort == CLASS_READ ? cost : 2 * cost);
    if (cost > COST_OF_SLOWED && interference->causes == 0)
        interference->felt_until = min_u64(now, interference->felt_at_most_until);
}

static enum request_class class_of(const struct request *request)
{
    if (request->kind == REQUEST_FLUSH || request->flags & REQUEST_FUA)
        return CLASS_FLUSH;
    return request_changes_data(request) ? CLASS_WRITE : CLASS_READ;
}

/* Returns NULL for a trickle. Writes that nobody flushes are no load until there are many. */
static struct delay_account *busy_account(struct interference *interference, uint64_t volume_id,
                                          enum request_class sort)
{
    uint64_t now = interference->last_request;
    struct delay_account *own = &interference->accounts[volume_id % ACCOUNTED_VOLUMES][sort];
    if (count_request(own, TRICKLE_SPACING, now))
        return own;
    struct delay_account *pooled = &interference->accounts[ACCOUNTED_VOLUMES][sort];
    return sort != CLASS_WRITE && count_request(pooled, POOLED_SPACING, now) ? pooled : NULL;
}

void interference_note_answer(struct interference *interference, uint64_t volume_id,
                              struct request *request)
{
    if (!request->reached_volume_at)
        return;
    uint64_t arrival = request->reached_volume_at - 1;
    request->reached_volume_at = 0;
    interference->requests--;
    struct delay_account *account = busy_account(interference, volume_id, class_of(request));
    if (!account)
        return;
    if (interference->causes > 0 || arrival < interference->felt_until) {
        charge(interference, account, class_of(request), arrival);
        return;
    }
    earn(account);
    if (interference->is_watching)
        learn(account, loop_now(interference->loop) - arrival);
}

void interference_watch(struct interference *interference, bool is_watching)
{
    interference->is_watching = is_watching;
}

void interference_begin(struct interference *interference)
{
    if (interference->causes++ == 0)
        interference->began_at = loop_now(interference->loop);
}

void interference_end(struct interference *interference)
{
    uint64_t now = loop_now(interference->loop);
    if (--interference->causes > 0 || now == interference->began_at)
        return;
    interference->felt_until = now;
    interference->felt_at_most_until = now + (now - interference->began_at) * AFTERMATH_PER_TURN;
}

bool interference_is_idle(const struct interference *interference)
{
    return interference->last_request == 0 ||
           loop_now(interference->loop) - interference->last_request >= IDLE_TIME;
}

struct survey {
    bool has_busy;
    bool has_debt;
};

/* An account that does not know its usual latency needs some quiet to learn it. */
static struct survey survey(const struct interference *interference)
{
    uint64_t now = loop_now(interference->loop);
    struct survey survey = {0};
    for (size_t i = 0; i < ARRAY_SIZE(interference->accounts); i++) {
        for (size_t sort = 0; sort < CLASS_COUNT; sort++) {
            const struct delay_account *account = &interference->accounts[i][sort];
            if (!is_busy(account, now))
                continue;
            survey.has_busy = true;
            survey.has_debt |= account->credit < 0 || account->usual_latency == 0 ||
                               account->unsampled > MOST_UNSAMPLED;
        }
    }
    return survey;
}

bool interference_has_busy_guests(const struct interference *interference)
{
    return survey(interference).has_busy;
}

enum guests_verdict interference_verdict(const struct interference *interference)
{
    struct survey found = survey(interference);
    if (found.has_debt)
        return GUESTS_NEED_REST;
    return !found.has_busy && interference->requests > 0 ? GUESTS_ARE_FINISHING
                                                         : GUESTS_CAN_SPARE_A_TURN;
}

void interference_forgive(struct interference *interference)
{
    for (size_t i = 0; i < ARRAY_SIZE(interference->accounts); i++)
        for (size_t sort = 0; sort < CLASS_COUNT; sort++)
            if (interference->accounts[i][sort].credit < 0)
                interference->accounts[i][sort].credit = 0;
}
