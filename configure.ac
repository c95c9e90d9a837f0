AC_INIT([tmmalloc], [0.1.0])
AC_SUBST([RELEASE_DATE], [2026-12-21])
AC_CONFIG_SRCDIR([include/tmmalloc.h])
AC_CONFIG_AUX_DIR([build-aux])
AC_CONFIG_MACRO_DIRS([m4])
AM_INIT_AUTOMAKE([1.14 foreign subdir-objects no-define tar-ustar -Wall])
AM_SILENT_RULES([yes])

: "${ARFLAGS=cr}" "${AR_FLAGS=cr}"
AC_SUBST([ARFLAGS])
AC_PROG_CC
AM_PROG_AR
# Libtool compiles each source once, as PIC. Makefile.am packs those objects into the archives.
LT_INIT([disable-static])

# TM_SWITCH(name, help, commands if enabled)
AC_DEFUN([TM_SWITCH], [
    AC_ARG_ENABLE([$1], [AS_HELP_STRING([--enable-$1], [$2])])
    AS_IF([test "x$enable_$1" = xyes], [$3])])

# The library is never instrumented by AddressSanitizer: it works inside the memory it poisons.
TM_SWITCH([asan], [poison memory that is not handed out, for programs built with AddressSanitizer], [
    TOOL_CPPFLAGS="$TOOL_CPPFLAGS -DTM_ASAN"
    PROGRAM_SANITIZERS="-fsanitize=address -fno-omit-frame-pointer"])
TM_SWITCH([ubsan], [build with UndefinedBehaviorSanitizer], [
    SANITIZERS="$SANITIZERS -fsanitize=undefined -fno-sanitize-recover=undefined"])
TM_SWITCH([tsan], [build with ThreadSanitizer], [
    SANITIZERS="$SANITIZERS -fsanitize=thread"])
TM_SWITCH([valgrind], [describe blocks to Valgrind's memcheck], [
    AC_CHECK_HEADER([valgrind/memcheck.h], [],
        [AC_MSG_ERROR([--enable-valgrind needs valgrind/memcheck.h])])
    TOOL_CPPFLAGS="$TOOL_CPPFLAGS -DTM_VALGRIND"])
AC_SUBST([TOOL_CPPFLAGS])
AC_SUBST([SANITIZERS])
AC_SUBST([PROGRAM_SANITIZERS])

# The archives are made by a partial link, which takes from LDFLAGS only the choice of linker.
for flag in $LDFLAGS; do
    AS_CASE([$flag], [-fuse-ld=*|--ld-path=*], [MERGE_FLAGS="$MERGE_FLAGS $flag"])
done
# With -flto, gcc would leave code there that only the same gcc can read, and would make static
# names global to share them between partitions.
lto_flags="-flinker-output=nolto-rel -flto-partition=one"
AC_MSG_CHECKING([whether $CC takes $lto_flags])
echo 'int one = 1;' >conftest.c
AS_IF([$CC $lto_flags -r -nostdlib conftest.c -o conftest.o 2>&AS_MESSAGE_LOG_FD],
    [MERGE_FLAGS="$MERGE_FLAGS $lto_flags"; AC_MSG_RESULT([yes])], [AC_MSG_RESULT([no])])
AC_SUBST([MERGE_FLAGS])

# For the CMake package.
AC_CHECK_SIZEOF([void *])
AC_SUBST([ac_cv_sizeof_void_p])

# Part of libc since glibc 2.34.
AC_SEARCH_LIBS([dlsym], [dl])

AC_ARG_VAR([PYTEST_FLAGS], [which program tests "make check" runs, such as -k fork])

AC_CONFIG_FILES([Makefile packaging/tmmalloc.pc packaging/tmmalloc_core.pc
    packaging/tmmalloc-config.cmake packaging/tmmalloc-config-version.cmake])
AC_OUTPUT
