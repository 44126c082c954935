//! A library for `LD_PRELOAD`, which a test compiles by itself. It stands in for a slow name server:
//! `slow.test` is loopback, after a second and a half.

use std::ffi::{CStr, c_char, c_int, c_void};

type Lookup = unsafe extern "C" fn(*const c_char, *const c_char, *const c_void, *mut c_void) -> c_int;

const RTLD_NEXT: isize = -1;

unsafe extern "C" {
    fn dlsym(handle: isize, name: *const c_char) -> Lookup;
}

#[unsafe(no_mangle)]
unsafe extern "C" fn getaddrinfo(
    mut host: *const c_char,
    service: *const c_char,
    hints: *const c_void,
    found: *mut c_void,
) -> c_int {
    unsafe {
        if !host.is_null() && CStr::from_ptr(host) == c"slow.test" {
            std::thread::sleep(std::time::Duration::from_millis(1500));
            host = c"127.0.0.1".as_ptr();
        }
        dlsym(RTLD_NEXT, c"getaddrinfo".as_ptr())(host, service, hints, found)
    }
}
