/* interpreter.c: a small Lisp on counted objects, with closures and tagged integers.
 *
 *     cc interpreter.c -ltmmalloc -o interpreter && ./interpreter counters.lisp 100
 *
 * It runs the script, and then calls the script's (frame n) that many times. After each frame,
 * cycle collection gets a slice. The forms are quote, if, lambda, define and set!. Only () is
 * false.
 *
 * A function borrows its arguments and returns a reference of its own, unless it says otherwise. */
#include <ctype.h>
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <tmmalloc/rc.h>
#include <tmmalloc/stats.h>

enum { SLICE = 20000, BUDGET = 1000, DEPTH_MOST = 5000, SYMBOLS_MOST = 1000, NAME_MOST = 32 };

static _Noreturn void fail(const char *cause, const char *detail) {
    fprintf(stderr, "interpreter: %s%s\n", cause, detail);
    exit(1);
}

/* Values --------------------------------------------------------------------------------------- */

/* 0 is the empty list, a multiple of 8 is an object, and the rest have a tag in the low bits. */
typedef uintptr_t value;
enum { NIL = 0, INTEGER = 1, SYMBOL = 2, BUILTIN = 3, TAG_BITS = 3 };

static value tagged(intptr_t payload, unsigned tag) { return (value)payload << TAG_BITS | tag; }
static intptr_t payload(value v) { return (intptr_t)v >> TAG_BITS; }
static unsigned tag(value v) { return v & TM_RC_TAG_MASK; }

/* A pair; a closure's (parameters body...) and scope; or a scope's bindings and outer scope. */
struct cell {
    value first, rest;
};

static const size_t cell_refs[] = {offsetof(struct cell, first), offsetof(struct cell, rest)};
#define CELL .size = sizeof(struct cell), .refs = cell_refs, .ref_count = 2, .flags = TM_RC_TAGGED
static tm_rc_type pair_type = {.name = "pair", CELL}, closure_type = {.name = "closure", CELL},
                  scope_type = {.name = "scope", CELL};

static value retain(value v) { return tm_rc_retain_tagged(v); }
static void release(value v) { tm_rc_release_tagged(v); }

/* Takes over first and rest. When memory has run out, garbage cycles may be holding it. */
static value make(tm_rc_type *type, value first, value rest) {
    struct cell *cell = tm_rc_new(type);
    if (!cell && !(tm_rc_collect_cycles() && (cell = tm_rc_new(type))))
        fail("out of memory", "");
    *cell = (struct cell){first, rest};
    return (value)cell;
}

/* Takes over v. The old value goes last, since it may be all that keeps the place alive. */
static void store(value *place, value v) {
    value old = *place;
    *place = v;
    release(old);
}

static bool is(value v, const tm_rc_type *type) {
    return tm_rc_is_object(v) && tm_rc_type_of((void *)v) == type;
}

static struct cell *as(value v, const tm_rc_type *type) {
    if (!is(v, type))
        fail("expected a ", type->name);
    return (struct cell *)v;
}

/* These two lend their result. */
static value first(value v) { return as(v, &pair_type)->first; }
static value rest(value v) { return as(v, &pair_type)->rest; }

static value integer(intptr_t n, bool overflowed) {
    if (overflowed || payload(tagged(n, INTEGER)) != n)
        fail("integer overflow", "");
    return tagged(n, INTEGER);
}

static intptr_t number(value v) {
    if (tag(v) != INTEGER)
        fail("expected an integer", "");
    return payload(v);
}

enum { QUOTE, IF, LAMBDA, DEFINE, SET, ADD, SUB, MUL, LESS, SAME, CONS, CAR, CDR, PRINT, KNOWN };
static char names[SYMBOLS_MOST][NAME_MOST] = {"quote", "if",  "lambda", "define", "set!",
                                              "+",     "-",   "*",      "<",      "=",
                                              "cons",  "car", "cdr",    "print"};

static value symbol(const char *name) {
    for (intptr_t i = 0; i < SYMBOLS_MOST; i++) {
        if (!names[i][0])
            snprintf(names[i], NAME_MOST, "%s", name);
        if (!strcmp(names[i], name))
            return tagged(i, SYMBOL);
    }
    fail("too many symbols", "");
}

/* Reading and printing ------------------------------------------------------------------------- */

/* NOLINTBEGIN(misc-no-recursion): up to DEPTH_MOST deep */
static int deeper(int depth) {
    if (depth == DEPTH_MOST)
        fail("nested too deeply", "");
    return depth + 1;
}

static int peek(FILE *in) {
    for (bool in_comment = false;;) {
        int c = getc(in);
        in_comment = c == ';' || (in_comment && c != '\n');
        if (c == EOF || (!in_comment && !isspace(c)))
            return ungetc(c, in);
    }
}

static value read_atom(FILE *in) {
    char text[NAME_MOST] = "", *end;
    int c;
    for (size_t length = 0; (c = getc(in)) != EOF && !isspace(c) && !strchr("();", c); length++) {
        if (length == NAME_MOST - 1)
            fail("too long a word: ", text);
        text[length] = (char)c;
    }
    ungetc(c, in);
    if (!text[0])
        fail(c == EOF ? "a list does not end" : "a stray character", "");
    errno = 0;
    intptr_t n = strtol(text, &end, 10);
    return *end ? symbol(text) : integer(n, errno == ERANGE);
}

static value read_form(FILE *in, int depth) {
    if (peek(in) != '(')
        return read_atom(in);
    getc(in);
    value list = NIL;
    for (value *end = &list; peek(in) != ')'; end = &((struct cell *)*end)->rest)
        *end = make(&pair_type, read_form(in, deeper(depth)), NIL);
    getc(in);
    return list;
}

static void print(value v, int depth) {
    if (tag(v) == INTEGER) {
        printf("%" PRIdPTR, payload(v));
    } else if (tag(v) == SYMBOL) {
        fputs(names[payload(v)], stdout);
    } else if (v == NIL || is(v, &pair_type)) {
        putchar('(');
        for (const char *gap = ""; v; gap = " ", v = is(v, &pair_type) ? rest(v) : NIL) {
            fputs(is(v, &pair_type) ? gap : " . ", stdout);
            print(is(v, &pair_type) ? first(v) : v, deeper(depth));
        }
        putchar(')');
    } else {
        fputs("<function>", stdout);
    }
}

/* Evaluation ----------------------------------------------------------------------------------- */

/* Takes over v. A function that is defined here refers back to the scope: a cycle. */
static void bind(value scope, value name, value v) {
    if (tag(name) != SYMBOL)
        fail("expected a name", "");
    value *bindings = &as(scope, &scope_type)->first, binding = make(&pair_type, name, v);
    store(bindings, make(&pair_type, binding, retain(*bindings)));
}

static value *place_of(value name, value scope) {
    for (; scope; scope = ((struct cell *)scope)->rest)
        for (value list = ((struct cell *)scope)->first; list; list = rest(list))
            if (first(first(list)) == name)
                return &((struct cell *)first(list))->rest;
    fail("not defined: ", tag(name) == SYMBOL ? names[payload(name)] : "a list or number");
}

static value call_builtin(intptr_t which, value arguments) {
    value a = first(arguments), b = which < CAR ? first(rest(arguments)) : NIL;
    if (which == CONS)
        return make(&pair_type, retain(a), retain(b));
    if (which == CAR || which == CDR)
        return retain(which == CAR ? first(a) : rest(a));
    if (which == LESS || which == SAME)
        return (which == LESS ? number(a) < number(b) : a == b) ? tagged(1, INTEGER) : NIL;
    if (which == PRINT) {
        print(a, 0);
        putchar('\n');
        return NIL;
    }
    intptr_t n = which == ADD ? number(a) + number(b) : number(a) - number(b);
    bool overflowed = which == MUL && __builtin_mul_overflow(number(a), number(b), &n);
    return integer(n, overflowed);
}

static value eval(value form, value scope, int depth);

static value eval_each(value forms, value scope, int depth) {
    value list = NIL;
    for (value *end = &list; forms; forms = rest(forms), end = &((struct cell *)*end)->rest)
        *end = make(&pair_type, eval(first(forms), scope, depth), NIL);
    return list;
}

/* Bind the arguments in a new *scope, and run the body up to its last form, which it returns. */
static value enter(const struct cell *closure, value arguments, value *scope, int depth) {
    store(scope, make(&scope_type, NIL, retain(closure->rest)));
    value name = first(closure->first), body = rest(closure->first);
    for (; name && arguments; name = rest(name), arguments = rest(arguments))
        bind(*scope, first(name), retain(first(arguments)));
    if (name || arguments)
        fail("the wrong number of arguments", "");
    for (; rest(body); body = rest(body))
        release(eval(first(body), *scope, depth));
    return retain(first(body));
}

/* Leave in *form the form's value and return true, or what is left to evaluate in *scope. */
static bool reduce(value *form, value *scope, int depth) {
    if (!is(*form, &pair_type)) {
        if (tag(*form) == SYMBOL)
            *form = retain(*place_of(*form, *scope));
        return true;
    }
    value head = first(*form), tail = rest(*form), result = NIL;
    bool is_done = true;
    if (head == tagged(QUOTE, SYMBOL)) {
        result = retain(first(tail));
    } else if (head == tagged(LAMBDA, SYMBOL)) {
        result = make(&closure_type, retain(tail), retain(*scope));
    } else if (head == tagged(DEFINE, SYMBOL)) {
        bind(*scope, first(tail), eval(first(rest(tail)), *scope, depth));
    } else if (head == tagged(SET, SYMBOL)) {
        value v = eval(first(rest(tail)), *scope, depth);
        store(place_of(first(tail), *scope), v);
    } else if (head == tagged(IF, SYMBOL)) {
        value test = eval(first(tail), *scope, depth);
        result = retain(first(test ? rest(tail) : rest(rest(tail))));
        release(test);
        is_done = false;
    } else {
        value function = eval(head, *scope, depth), arguments = eval_each(tail, *scope, depth);
        is_done = tag(function) == BUILTIN;
        result = is_done ? call_builtin(payload(function), arguments)
                         : enter(as(function, &closure_type), arguments, scope, depth);
        release(function);
        release(arguments);
    }
    store(form, result);
    return is_done;
}

static value eval(value form, value scope, int depth) {
    retain(form);
    retain(scope);
    while (!reduce(&form, &scope, deeper(depth)))
        continue;
    release(scope);
    return form;
}
/* NOLINTEND(misc-no-recursion) */

/* Frames --------------------------------------------------------------------------------------- */

static void run(value form, value scope) { /* takes over form */
    release(eval(form, scope, 0));
    release(form);
}

int main(int argc, char **argv) {
    char *end = NULL;
    long frames = argc == 3 ? strtol(argv[2], &end, 10) : -1, passes = 0;
    if (frames < 0 || end == argv[2] || *end)
        fail("usage: interpreter SCRIPT FRAMES", "");
    FILE *script = fopen(argv[1], "r");
    if (!script)
        fail("cannot open the script: ", strerror(errno));
    tm_rc_set_budget(BUDGET); /* so that dropping a long list is no pause either */
    value globals = make(&scope_type, NIL, NIL);
    for (intptr_t i = ADD; i < KNOWN; i++)
        bind(globals, tagged(i, SYMBOL), tagged(i, BUILTIN));
    while (peek(script) != EOF)
        run(read_form(script, 0), globals);
    if (ferror(script) || fclose(script))
        fail("cannot read the script: ", strerror(errno));

    for (long n = 0; n < frames; n++) {
        run(make(&pair_type, symbol("frame"), make(&pair_type, integer(n, false), NIL)), globals);
        passes += !tm_rc_collect_step(SLICE); /* or tm_rc_collect_until(the frame's end) */
    }

    release(globals);
    size_t collected = tm_rc_collect_cycles();
    printf("%ld passes between frames, %zu objects collected at the end, %zu types left\n", passes,
           collected, tm_get_type_usage(NULL, 0, 0));
}
