cmake_minimum_required(VERSION 3.18...3.31)
project(semiq LANGUAGES NONE)

option(SEMIQ_WERROR "Treat compiler warnings as errors" OFF)
option(SEMIQ_SANITIZE "Build with the address and undefined-behaviour sanitizers" OFF)

# A missing compiler is no error, since the NumPy twins can run alone. A failed compilation is one.
include(CheckLanguage)
check_language(CXX)
if(NOT CMAKE_CXX_COMPILER)
  message(WARNING "No C++ compiler found: semiq will run on its slower NumPy kernels.")
  return()
endif()
enable_language(CXX)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_CXX_SCAN_FOR_MODULES OFF)

find_package(Python REQUIRED COMPONENTS Interpreter Development.Module)
find_package(pybind11 CONFIG REQUIRED)
find_package(Threads REQUIRED)
find_package(Eigen3 3.4 CONFIG REQUIRED NO_DEFAULT_PATH
  PATHS ${CMAKE_PREFIX_PATH} PATH_SUFFIXES cmeel.prefix/share/eigen3/cmake)

file(GLOB bindings CONFIGURE_DEPENDS cpp/bindings/*.cpp)

# Each CPU level is a module of its own: in one binary they would share Eigen's symbols.
function(add_kernels name)
  pybind11_add_module(${name} MODULE NO_EXTRAS ${bindings})
  # As one unit, a clean build compiles pybind11 and Eigen once and not once a file.
  if(SKBUILD)
    set_target_properties(${name} PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
  endif()
  target_include_directories(${name} PRIVATE cpp/include)
  target_link_libraries(${name} PRIVATE Eigen3::Eigen Threads::Threads)
  target_compile_definitions(${name} PRIVATE EIGEN_MPL2_ONLY SEMIQ_MODULE=${name})
  target_compile_options(${name} PRIVATE ${ARGN})
  if(MSVC)
    target_compile_options(${name} PRIVATE /utf-8 /bigobj)
  else()
    target_compile_options(${name} PRIVATE -Wall -Wextra -fno-math-errno -ffp-contract=fast
      $<$<BOOL:${SEMIQ_WERROR}>:-Werror>)
  endif()
  if(SEMIQ_SANITIZE)
    set(sanitizers -fsanitize=address,undefined -fno-sanitize-recover=all)
    target_compile_options(${name} PRIVATE ${sanitizers} -O1 -g1)
    target_link_options(${name} PRIVATE ${sanitizers})
  endif()
  install(TARGETS ${name} LIBRARY DESTINATION semiq/kernels)
endfunction()

add_kernels(_native)

include(CheckCXXCompilerFlag)
if(NOT MSVC AND NOT SEMIQ_SANITIZE)
  check_cxx_compiler_flag(-march=x86-64-v3 has_v3)
  if(has_v3)
    add_kernels(_native_v3 -march=x86-64-v3)
  endif()
endif()
