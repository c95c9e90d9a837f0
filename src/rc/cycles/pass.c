/* pass.c: a pass of cycle collection, in slices or at once.
 *
 * Retain and release record nothing, so a pass guesses (guess.h), sorts the suspects into groups
 * (groups.h), and proves each group within one slice (burial.h). Only the last two can overrun a
 * slice, so they are tried on small groups first, and a large one is guessed again and again before
 * it gets its turn. Across slices the pass holds no pointer that it does not check before use,
 * except to the condemned. */
#include "os/clock.h"
#include "os/text.h"
#include "rc/cycles/burial.h"
#include "rc/cycles/groups.h"
#include "rc/cycles/guess.h"
#include "rc/release.h"
#include "rc/turns.h"

#include <errno.h>
#include <string.h>

enum {
    STEPS_BETWEEN_CLOCKS = 48, /* 8 references a step, and each may miss the cache */
    FEW_SUSPECTS = 128,        /* to search and prove these is a small part of any slice */
    /* A live structure whose one reference from outside keeps moving passes a round unnoticed about
     * one time in three. So there is a round for each doubling of the suspects, up to this many. */
    ROUNDS_MOST = 10,
    MUCH_GARBAGE = 8, /* from one object in this many, more sweeps cost less than the search */
};

enum phase {
    IDLE,
    DRAINING,      /* the backlog, whose dead objects keep cycles alive */
    GUESSING,      /* among all objects */
    TRYING_SMALL,  /* groups that lie within a short search */
    REGUESSING,    /* among what is left, if that was not all */
    TRYING_ALL,    /* groups of any size */
    TRYING_AGAIN,  /* those that were held by a group found after them */
    TRYING_AS_ONE, /* if there was no memory for the search */
    TIDYING,
};

/* The program orders the slices, since each needs the counted objects to itself. */
static struct {
    enum phase phase;
    struct tm_guess guess;
    struct tm_groups groups;
    struct tm_burial burial;
    struct tm_cascade cascade;
    struct tm_sweep sweep;
    struct tm_places places; /* of the suspects */
    bool has_places;

    const struct tm_rc_self *starter;
    size_t backlogs_finished; /* by the starter, then */
    unsigned rounds;
    uint64_t dice;

    /* The groups in found[lowest..top) are yet to be tried, the highest first. */
    size_t lowest, top;
    bool is_fresh;                      /* nothing can have changed since they were found */
    bool any_failed;                    /* of these groups */
    bool left_some, met_large, starved; /* in this phase or an earlier one */
} pass;

/* 0, or the generation of the thread in a slice. Relaxed: it only shows misuse. */
static _Atomic unsigned collecting;

struct slice {
    struct tm_run_frame run;
    uint64_t deadline_ns; /* 0 if the run's steps are all that it has */
    bool is_whole;        /* it is a pass, from start to end */
};

static void charge(struct slice *slice, size_t steps) {
    slice->run.steps -= tm_min(steps, slice->run.steps);
}

static void begin_sweep(enum phase phase) {
    pass.phase = phase;
    pass.groups.found.count = pass.lowest = pass.top = 0;
    tm_sweep_start(&pass.sweep, pass.has_places ? &pass.places : NULL);
}

static void begin_round(enum phase phase) {
    pass.phase = phase;
    tm_guess_start(&pass.guess, phase == GUESSING ? NULL : &pass.places);
}

/* Groups --------------------------------------------------------------------------------------- */

static bool is_still_grouped(const char *block) {
    return tm_is_counted_block(block) &&
           tm_state_of(block + tm_rc_shape_in(block)->lead) == TM_GROUPED;
}

/* A group that has lost a member was no garbage. */
static void try_next_group(struct slice *slice) {
    struct tm_pile *found = &pass.groups.found;
    size_t end = pass.top;
    bool is_whole = true;
    for (const char *block; (block = (const char *)*tm_pile_at(found, --pass.top));)
        is_whole = is_whole && (pass.is_fresh || is_still_grouped(block));
    size_t steps = end - pass.top;
    if (is_whole && !tm_burial_try_group(&pass.burial, found, pass.top + 1, end, &steps))
        pass.any_failed = pass.left_some = true;
    pass.is_fresh = false;
    charge(slice, steps);
}

/* Groups that failed stay in the pile, below the later ones that may be holding them. */
static void find_groups(struct slice *slice, void *seed) {
    struct tm_pile *found = &pass.groups.found;
    if (pass.phase == TRYING_SMALL || !pass.any_failed)
        found->count = pass.lowest;
    pass.any_failed = false;
    pass.lowest = found->count;
    size_t steps = 0;
    bool is_short = pass.phase == TRYING_SMALL && !slice->is_whole;
    if (!(is_short ? tm_groups_find_nearby : tm_groups_find)(&pass.groups, seed, &steps)) {
        pass.left_some = pass.met_large = true;
        pass.starved = pass.phase == TRYING_ALL;
    }
    charge(slice, steps);
    pass.top = found->count;
    pass.is_fresh = true;
    if (pass.top != pass.lowest) /* now, so that a large group overruns one slice and not two */
        try_next_group(slice);
}

/* Sweep on to the next suspect. False at the end. */
static bool try_suspects(struct slice *slice) {
    while (slice->run.steps && !tm_sweep_is_over(&pass.sweep)) {
        TM_STEP();
        slice->run.steps--;
        char *block = tm_sweep_next(&pass.sweep);
        char *object = block ? block + tm_sweep_shape(&pass.sweep, block)->lead : NULL;
        unsigned state = object ? tm_state_of(object) : TM_CLEAR;
        if (state != TM_CLEAR)
            tm_places_add(&pass.places, block);
        if (state == TM_SUSPECT) {
            find_groups(slice, object);
            return true;
        }
    }
    return !tm_sweep_is_over(&pass.sweep);
}

/* With no memory to tell the groups apart, all that is left is one. So the guess must be right, and
 * has to be made within the slice. */
static void try_as_one(struct slice *slice) {
    size_t steps = SIZE_MAX;
    tm_guess_start(&pass.guess, &pass.places);
    while (!tm_guess_work(&pass.guess, &steps))
        continue;
    steps = SIZE_MAX - steps;
    tm_burial_try_all(&pass.burial, &pass.places, &steps);
    charge(slice, steps);
}

/* Phases --------------------------------------------------------------------------------------- */

static void end_guess(struct slice *slice) {
    size_t suspects = tm_guess_suspects(&pass.guess), steps = 0;
    /* Without closes the order is of no account, and one proof will do for all. */
    if (slice->is_whole && !pass.guess.closers && suspects > pass.guess.met / MUCH_GARBAGE &&
        tm_burial_try_all(&pass.burial, NULL, &steps)) {
        begin_sweep(TIDYING);
        return;
    }
    memset(&pass.places, 0, sizeof pass.places);
    pass.has_places = !suspects;
    begin_sweep(suspects ? TRYING_SMALL : TIDYING);
}

/* A program that moves references in step with the slices could fool each round as it did the last.
 * So a slice that counts steps sometimes ends early. */
static void end_round(struct slice *slice) {
    size_t cheap = tm_max(slice->run.steps, FEW_SUSPECTS);
    if (!pass.met_large || pass.rounds == ROUNDS_MOST ||
        tm_guess_remaining(&pass.guess) >> pass.rounds < cheap) {
        struct tm_groups *groups = &pass.groups; /* the small ones may have made room */
        groups->found.was_refused = groups->path.was_refused = groups->visits.was_refused = false;
        begin_sweep(TRYING_ALL);
        return;
    }
    pass.rounds++;
    begin_round(REGUESSING);
    pass.dice = pass.dice * 6364136223846793005U + 1442695040888963407U;
    slice->run.steps = (size_t)((pass.dice >> 32) % (slice->run.steps + 1));
}

static void tidy(struct slice *slice) {
    for (; slice->run.steps && !tm_sweep_is_over(&pass.sweep); slice->run.steps--) {
        TM_STEP();
        char *block = tm_sweep_next(&pass.sweep);
        const struct tm_rc_shape *shape = block ? tm_sweep_shape(&pass.sweep, block) : NULL;
        if (shape && tm_state_of(block + shape->lead) != TM_CLEAR)
            tm_guess_clear(&pass.guess, block + shape->lead, shape);
    }
    if (!slice->run.steps)
        return;
    pass.guess.stack.count = 0;
    if (tm_pile_shrink(&pass.guess.stack) || tm_pile_shrink(&pass.groups.found) ||
        tm_pile_shrink(&pass.groups.path) || tm_pile_shrink(&pass.groups.visits))
        charge(slice, STEPS_BETWEEN_CLOCKS);
    else
        pass.phase = IDLE;
}

static void advance(struct slice *slice) {
    if (pass.burial.stage || pass.cascade.objects) {
        tm_burial_work(&pass.burial, &slice->run);
        tm_sweep_forget_batch(&pass.sweep);
    } else if (pass.top != pass.lowest) {
        try_next_group(slice);
    } else if (pass.phase == GUESSING) {
        if (tm_guess_work(&pass.guess, &slice->run.steps))
            end_guess(slice);
    } else if (pass.phase == TRYING_SMALL) {
        if (try_suspects(slice))
            return;
        pass.has_places = true;
        if (pass.left_some)
            begin_round(REGUESSING);
        else
            begin_sweep(TIDYING);
    } else if (pass.phase == REGUESSING) {
        if (tm_guess_work(&pass.guess, &slice->run.steps))
            end_round(slice);
    } else if (pass.phase == TRYING_ALL) {
        if (!pass.starved && try_suspects(slice))
            return;
        pass.phase = TRYING_AGAIN;
        pass.top = pass.any_failed ? pass.groups.found.count : pass.lowest;
        pass.lowest = 0;
    } else if (pass.phase == TRYING_AGAIN) {
        pass.phase = TRYING_AS_ONE;
        if (pass.starved)
            try_as_one(slice);
    } else if (pass.phase == TRYING_AS_ONE) {
        begin_sweep(TIDYING);
    } else {
        tidy(slice);
    }
}

/* Slices --------------------------------------------------------------------------------------- */

static bool has_steps(struct slice *slice) {
    if (!slice->run.steps && slice->deadline_ns && tm_os_now_ns() < slice->deadline_ns)
        slice->run.steps = STEPS_BETWEEN_CLOCKS;
    return slice->run.steps != 0;
}

static void begin_pass(void) {
    pass.phase = DRAINING;
    pass.starter = &tm_rc_self;
    pass.backlogs_finished = tm_rc_self.backlogs_finished;
    pass.rounds = 0;
    pass.has_places = pass.any_failed = pass.left_some = pass.met_large = pass.starved = false;
}

/* It is enough that the backlog has been empty once. */
static void drain(struct slice *slice) {
    while (pass.starter == &tm_rc_self && pass.backlogs_finished == tm_rc_self.backlogs_finished &&
           tm_rc_backlog()) {
        size_t steps = has_steps(slice) ? slice->run.steps : 0;
        slice->run.steps = tm_rc_pay_backlog(steps);
        if (slice->run.steps == steps)
            return;
    }
    begin_round(GUESSING);
}

static void free_the_spared(struct tm_run_frame *run, void *spared) {
    run->spared = NULL;
    while (spared) {
        void *object = tm_rc_take(&spared);
        TM_RC_SET(tm_rc_header(object)->count, TM_RC_CLOSING);
        tm_cascade_finish(run, object);
    }
    tm_cascade_work(run);
}

static void work(struct slice *slice) {
    unsigned now = tm_current_generation();
    unsigned other = atomic_exchange_explicit(&collecting, now, memory_order_relaxed);
    if (other)
        tm_fatal(other == now ? "two threads are collecting cycles at once"
                              : "this process was forked while another thread collected cycles");
    void *spared = NULL;
    pass.cascade.gives = false; /* the collector's role keeps every queue off */
    tm_cascade_enter(&slice->run, &pass.cascade, slice->run.steps);
    if (slice->is_whole) /* every close runs before anything is freed */
        slice->run.spared = &spared;
    if (pass.phase == GUESSING || pass.phase == REGUESSING)
        tm_guess_resume(&pass.guess);
    tm_sweep_forget_batch(&pass.sweep);
    while (pass.phase != IDLE && has_steps(slice))
        advance(slice);
    if (spared)
        free_the_spared(&slice->run, spared);
    tm_cascade_leave(&slice->run);
    tm_write(&tm_rc_collector_backlog, pass.cascade.objects + (pass.burial.stage != TM_NO_BURIAL));
    atomic_store_explicit(&collecting, 0, memory_order_relaxed);
}

/* A queue's cascade gives way within a few steps. */
static bool take_turn(const struct slice *slice) {
    while (!tm_turn_try(TM_ROLE_COLLECTOR)) {
        if (slice->run.steps == SIZE_MAX)
            tm_turn_pause();
        else if (!slice->deadline_ns || tm_os_now_ns() >= slice->deadline_ns)
            return false;
    }
    return true;
}

static bool is_inside_a_close(void) {
    if (tm_rc_self.running)
        errno = EBUSY;
    return tm_rc_self.running != NULL;
}

static bool do_slice(size_t steps, uint64_t deadline_ns, bool is_whole) {
    struct slice slice = {.run.steps = steps, .deadline_ns = deadline_ns, .is_whole = is_whole};
    int saved = errno;
    if (pass.phase == IDLE)
        begin_pass();
    if (pass.phase == DRAINING && steps == SIZE_MAX)
        tm_rc_drain(SIZE_MAX);
    if (pass.phase == DRAINING)
        drain(&slice);
    if (pass.phase != DRAINING && take_turn(&slice)) {
        work(&slice);
        tm_turn_end(TM_ROLE_COLLECTOR);
    }
    errno = saved;
    return pass.phase != IDLE;
}

bool tm_rc_collect_step(size_t steps) {
    return !is_inside_a_close() && (steps ? do_slice(steps, 0, false) : pass.phase != IDLE);
}

bool tm_rc_collect_until(uint64_t deadline_ns) {
    size_t steps = deadline_ns == UINT64_MAX ? SIZE_MAX : STEPS_BETWEEN_CLOCKS;
    return !is_inside_a_close() && do_slice(steps, deadline_ns, false);
}

/* What a pass has guessed so far is out of date. Only a burial has to be seen through. */
static void abandon_pass(void) {
    if (pass.phase == DRAINING) {
        pass.phase = IDLE;
    } else if (pass.phase != IDLE) {
        pass.phase = TRYING_AS_ONE;
        pass.top = pass.lowest;
        do_slice(SIZE_MAX, 0, false);
    }
}

size_t tm_rc_collect_cycles(void) {
    if (is_inside_a_close())
        return 0;
    abandon_pass();
    do_slice(SIZE_MAX, 0, true);
    return tm_guess_suspects(&pass.guess);
}
