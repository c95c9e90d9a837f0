# A project that uses the installed libraries through Meson, which links with --as-needed.
project('user', 'c', 'cpp')

foreach suffix, static : {'': false, '_static': true}
    tmmalloc = dependency('tmmalloc', version: '>=0.1', static: static)
    core = dependency('tmmalloc_core', static: static)
    executable('aware_tmmalloc' + suffix, 'aware.c', dependencies: tmmalloc)
    executable('aware_core' + suffix, 'aware.c', dependencies: core)
    executable('unaware_tmmalloc' + suffix, 'unaware.cc', dependencies: tmmalloc)
endforeach
