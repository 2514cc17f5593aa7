#include "common/workers.h"

#include "common/memory.h"

#include <errno.h>
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

struct workers {
    struct loop *loop;
    struct watch doorbell;
    pthread_t *threads;
    unsigned thread_count;

    pthread_mutex_t lock; /* guards the rest */
    pthread_cond_t work_arrived;
    struct list waiting;
    struct list finished;
    bool stopping;
};

static void *worker_main(void *argument)
{
    struct workers *workers = argument;
    pthread_mutex_lock(&workers->lock);
    while (!workers->stopping) {
        struct list *link = list_pop(&workers->waiting);
        if (!link) {
            pthread_cond_wait(&workers->work_arrived, &workers->lock);
            continue;
        }
        pthread_mutex_unlock(&workers->lock);
        struct job *job = CONTAINER_OF(link, struct job, link);
        job->work(job);
        pthread_mutex_lock(&workers->lock);
        if (list_is_empty(&workers->finished))
            eventfd_write(workers->doorbell.fd, 1);
        list_append(&workers->finished, link);
    }
    pthread_mutex_unlock(&workers->lock);
    return NULL;
}

static void collect_finished(struct watch *watch, uint32_t events)
{
    (void)events;
    struct workers *workers = CONTAINER_OF(watch, struct workers, doorbell);
    struct list finished;
    list_init(&finished);
    pthread_mutex_lock(&workers->lock);
    list_splice(&finished, &workers->finished);
    pthread_mutex_unlock(&workers->lock);
    for (struct list *link; (link = list_pop(&finished));) {
        struct job *job = CONTAINER_OF(link, struct job, link);
        job->done(job);
    }
}

/* Threads inherit the mask, which keeps signals on the loop's thread. */
static int start_threads(struct workers *workers, unsigned count)
{
    sigset_t all;
    sigset_t before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    int result = 0;
    while (result == 0 && workers->thread_count < count) {
        result =
            pthread_create(&workers->threads[workers->thread_count], NULL, worker_main, workers);
        if (result == 0)
            workers->thread_count++;
    }
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return -result;
}

struct workers *workers_new(struct loop *loop, unsigned thread_count)
{
    int fd = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    if (fd < 0)
        return NULL;
    struct workers *workers = NEW(struct workers);
    workers->loop = loop;
    workers->doorbell = (struct watch){.ready = collect_finished, .fd = fd};
    workers->threads = allocate_zeroed(thread_count, sizeof(pthread_t));
    pthread_mutex_init(&workers->lock, NULL);
    pthread_cond_init(&workers->work_arrived, NULL);
    list_init(&workers->waiting);
    list_init(&workers->finished);

    int result = watch_doorbell(loop, &workers->doorbell);
    if (result == 0)
        result = start_threads(workers, thread_count);
    if (result < 0) {
        workers_free(workers);
        errno = -result;
        return NULL;
    }
    return workers;
}

void workers_free(struct workers *workers)
{
    pthread_mutex_lock(&workers->lock);
    workers->stopping = true;
    pthread_cond_broadcast(&workers->work_arrived);
    pthread_mutex_unlock(&workers->lock);
    for (unsigned i = 0; i < workers->thread_count; i++)
        pthread_join(workers->threads[i], NULL);

    watch_stop(workers->loop, &workers->doorbell);
    close(workers->doorbell.fd);
    pthread_cond_destroy(&workers->work_arrived);
    pthread_mutex_destroy(&workers->lock);
    free(workers->threads);
    free(workers);
}

void workers_submit(struct workers *workers, struct job *job)
{
    pthread_mutex_lock(&workers->lock);
    list_append(&workers->waiting, &job->link);
    pthread_mutex_unlock(&workers->lock);
    pthread_cond_signal(&workers->work_arrived);
}
