# find_package(rtsched) gives:
#   rtsched::sdk                        the header
#   rtsched_add_body(NAME SOURCE...)    builds libNAME.so, for the key `library` of a task file

# The header is beside this folder in the sources, and three up in a package.
find_path(rtsched_INCLUDE_DIR rtsched.h REQUIRED NO_DEFAULT_PATH NO_CMAKE_FIND_ROOT_PATH
          PATHS "${CMAKE_CURRENT_LIST_DIR}/../include" "${CMAKE_CURRENT_LIST_DIR}/../../../include")

if(NOT TARGET rtsched::sdk)
  add_library(rtsched::sdk INTERFACE IMPORTED)
  target_include_directories(rtsched::sdk INTERFACE "${rtsched_INCLUDE_DIR}")
endif()

function(rtsched_add_body name)
  add_library(${name} MODULE ${ARGN})
  target_link_libraries(${name} PRIVATE rtsched::sdk)
  # A symbol that is missing fails the build, and none can take the place of another body's.
  target_link_options(${name} PRIVATE "LINKER:--no-undefined")
  set_target_properties(${name} PROPERTIES C_VISIBILITY_PRESET hidden CXX_VISIBILITY_PRESET hidden)
endfunction()
