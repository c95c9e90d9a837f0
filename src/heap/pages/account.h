/* account.h: one account of a heap's memory, over all its arenas.
 *
 *   committed = used + idle      pages that can be resident; a limit applies to these
 *   idle     <= allowance        or else calls give pages back
 *
 * The counts are exact. The figures behind the allowance are estimates, and a race between two
 * threads may lose an update to one of them. */
#ifndef TM_PAGES_ACCOUNT_H
#define TM_PAGES_ACCOUNT_H

#include "base/counter.h"
#include "heap/pages/stock.h"

struct tm_account {
    /* Written before the heap is shared. */
    struct tm_account *parent; /* whose reserve and limit apply too; NULL in the caller's memory */
    bool separate;
    bool confined; /* has only its stock, and never asks the kernel */

    /* Seldom written. */
    struct tm_stock *_Atomic stock; /* set once: release, for tm_account_stock() */
    tm_counter limit;
    tm_counter over;   /* 1: idle was above the allowance at its last change */
    tm_counter tight;  /* 1: a clean page would likely be a refault, or make another go back */
    tm_counter now_ms; /* low bits of the time at the last tm_account_tick() */

    /* A child's pages count as its parent's too, and there as used. */
    _Alignas(TM_CACHE_LINE) tm_counter committed;
    tm_counter idle, mapped, peak_committed, peak_mapped;
    tm_counter overflows; /* how often the reserve did not suffice */

    tm_counter learnt;                    /* how much was given back and then needed again */
    tm_counter given_back, given_back_at; /* how much of that could still be learnt, and when */
    tm_counter scatter;                   /* see tm_account_regrew() */
    tm_counter trend;                     /* signed: where large blocks have lately moved */
    /* Of this interval of purge_delay, and the peak of use of it and the one before. */
    tm_counter interval_at, interval_idle, interval_used, peak_used;
};

/* The stock that a heap draws on first, or NULL. */
TM_INLINE struct tm_stock *tm_account_stock(struct tm_account *account) {
    return atomic_load_explicit(account->parent ? &account->parent->stock : &account->stock,
                                memory_order_acquire);
}

TM_INLINE size_t tm_account_used(const struct tm_account *account) {
    return tm_less(tm_read(&account->committed), tm_read(&account->idle));
}

/* Count bytes as committed. False, with nothing counted, if that would pass a limit. */
bool tm_account_charge(struct tm_account *account, size_t bytes);
void tm_account_refund(struct tm_account *account, size_t bytes);

/* How much more could be charged. */
size_t tm_account_room(const struct tm_account *account);

/* The bytes that were just charged have come from the kernel: raise the peaks, and learn. */
void tm_account_grew(struct tm_account *account, size_t bytes);

/* Before that, for bytes that are the very pages which went back. Above the peak of use, those show
 * that the heap's blocks scatter, and need more pages than they fill at any one time. */
void tm_account_regrew(struct tm_account *account, size_t bytes);

/* Idle pages went back that the program may yet miss. */
void tm_account_gave_back(struct tm_account *account, size_t bytes);

/* Changes may be negative. */
void tm_account_add_idle(struct tm_account *account, size_t change);
void tm_account_add_mapped(struct tm_account *account, size_t change);

/* A large block was made (1) or freed (-1). */
void tm_account_note_large(struct tm_account *account, size_t bytes, int direction);

size_t tm_account_allowance(const struct tm_account *account);

/* The most that any one call may give back; SIZE_MAX if that depends on its block. */
size_t tm_account_cap(struct tm_account *account);

/* How much a call may give back that makes or frees a block of this size. */
size_t tm_account_budget(struct tm_account *account, size_t size);

/* Tell the time, and let what was learnt decay. */
void tm_account_tick(struct tm_account *account, uint64_t now_ms);

#endif
