# A project that uses the installed libraries, in each way that CMake can.
cmake_minimum_required(VERSION 3.13)
project(user C CXX)
add_link_options(-Wl,--as-needed)

find_package(tmmalloc 0.1 REQUIRED)
find_package(tmmalloc REQUIRED)

foreach(target tmmalloc tmmalloc_static core core_static)
    add_executable(aware_${target} aware.c)
    target_link_libraries(aware_${target} tmmalloc::${target})
endforeach()

foreach(target tmmalloc tmmalloc_static)
    add_executable(unaware_${target} unaware.cc)
    target_link_libraries(unaware_${target} tmmalloc::${target})
endforeach()

find_package(PkgConfig REQUIRED)
pkg_check_modules(by_pkg_config REQUIRED IMPORTED_TARGET tmmalloc)
add_executable(unaware_by_pkg_config unaware.cc)
target_link_libraries(unaware_by_pkg_config PkgConfig::by_pkg_config)
