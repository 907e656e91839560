//! Loading libraries so that each finds what it would as a program of its own.

use std::ffi::{CStr, c_int, c_void};
use std::mem::MaybeUninit;
use std::path::Path;

use libc::{RTLD_GLOBAL, RTLD_NOLOAD, RTLD_NOW, dl_phdr_info};
use libloading::os::unix::Library;

#[cfg(target_pointer_width = "64")]
pub(super) type Header = libc::Elf64_Phdr;
#[cfg(not(target_pointer_width = "64"))]
pub(super) type Header = libc::Elf32_Phdr;

#[cfg(target_env = "gnu")]
const OWN_SYMBOLS_FIRST: c_int = libc::RTLD_DEEPBIND;
#[cfg(not(target_env = "gnu"))]
const OWN_SYMBOLS_FIRST: c_int = 0;

/// Every symbol is bound now, so that none is looked up, or found missing, during a step.
///
/// A library's own symbols come before the C library's, which has a `step` and an `advance`. They
/// cannot if that would undo an `LD_PRELOAD`, or give it a `free` that is not everyone's.
///
/// A plug-in, such as an interpreter's extension, expects to find its host's symbols. They could
/// also take the place of another's, so only a library that can load plug-ins shows them. The
/// result says whether it has begun to.
///
/// # Safety
///
/// It runs the library's initialisers.
pub unsafe fn load(path: &Path) -> Result<(Library, bool), libloading::Error> {
    // SAFETY: the caller vouches for it.
    let open = |flags| unsafe { Library::open(Some(path), RTLD_NOW | flags) };
    let is_preloaded = std::env::var_os("LD_PRELOAD").is_some_and(|list| !list.is_empty());
    let mark = Mark::new();
    let mut library = open(if is_preloaded { 0 } else { OWN_SYMBOLS_FIRST })?;
    let free = address(&library, c"free");
    if !is_preloaded && free.is_some() && free != address(&Library::this(), c"free") {
        drop(library);
        library = open(0)?;
    }
    let is_shown = mark.later().any(|object| names_dlopen(&object));
    if is_shown {
        drop(open(RTLD_NOLOAD | RTLD_GLOBAL)?);
    }
    Ok((library, is_shown))
}

/// How many objects have been loaded. [`Mark::later`] gives those that follow.
pub struct Mark(usize);

impl Mark {
    pub fn new() -> Self {
        Self(objects().len())
    }

    pub(super) fn later(&self) -> impl Iterator<Item = dl_phdr_info> {
        objects().into_iter().skip(self.0)
    }
}

pub(super) fn headers(object: &dl_phdr_info) -> &[Header] {
    // SAFETY: these are the loader's own account of what it has mapped, and it is still loaded.
    unsafe { std::slice::from_raw_parts(object.dlpi_phdr, object.dlpi_phnum.into()) }
}

pub fn address(library: &Library, symbol: &CStr) -> Option<*mut c_void> {
    // SAFETY: any symbol's address is a pointer.
    unsafe { library.get::<*mut c_void>(symbol) }.ok().map(|symbol| *symbol)
}

/// The name of `function`, if `library` has one of that name and this is another.
pub fn displaced(library: &Library, function: *const c_void) -> Option<String> {
    let mut info = MaybeUninit::<libc::Dl_info>::zeroed();
    // SAFETY: zeros are valid for the result, and a name in it is null or a C string.
    let name = unsafe {
        libc::dladdr(function, info.as_mut_ptr());
        CStr::from_ptr(info.assume_init().dli_sname.as_ref()?)
    };
    let own = address(library, name).filter(|own| own.cast_const() != function);
    own.map(|_| name.to_string_lossy().into())
}

/// Gives the calling thread its copy of every library's thread-locals, which it would otherwise
/// allocate when it first touched them.
pub fn allocate_thread_locals() {
    unsafe extern "C" {
        fn __tls_get_addr(module_and_offset: &[usize; 2]) -> *mut c_void;
    }
    for object in objects().iter().filter(|object| object.dlpi_tls_modid != 0) {
        // SAFETY: that module is loaded, and has thread-locals.
        unsafe { __tls_get_addr(&[object.dlpi_tls_modid, 0]) };
    }
}

/// All that are loaded, oldest first.
fn objects() -> Vec<dl_phdr_info> {
    unsafe extern "C" fn add(object: *mut dl_phdr_info, _: usize, all: *mut c_void) -> c_int {
        // SAFETY: the loader passes a valid object, and what it was given below.
        unsafe { (*all.cast::<Vec<dl_phdr_info>>()).push(*object) };
        0
    }
    let mut all = Vec::<dl_phdr_info>::new();
    // SAFETY: `all` outlives the call.
    unsafe { libc::dl_iterate_phdr(Some(add), (&raw mut all).cast()) };
    all
}

/// Whether the loader has mapped it from the file, and it can be read.
pub(super) fn is_readable_segment(header: &&Header) -> bool {
    header.p_type == libc::PT_LOAD && header.p_flags & libc::PF_R != 0
}

/// The names of the symbols that it uses are in one of its segments.
fn names_dlopen(object: &dl_phdr_info) -> bool {
    headers(object).iter().filter(is_readable_segment).any(|segment| {
        let start = object.dlpi_addr.wrapping_add(segment.p_vaddr) as *const u8;
        // SAFETY: that much of it is mapped there.
        let bytes = unsafe { std::slice::from_raw_parts(start, segment.p_filesz as usize) };
        memchr::memmem::find(bytes, b"dlopen\0").is_some()
    })
}
