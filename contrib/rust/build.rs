//! Link the installed libtmmalloc_core, from where pkg-config says it is.

use std::env;
use std::process::Command;

fn main() {
    for variable in ["PKG_CONFIG", "PKG_CONFIG_PATH", "PKG_CONFIG_LIBDIR"] {
        println!("cargo:rerun-if-env-changed={variable}");
    }
    let program = env::var("PKG_CONFIG").unwrap_or_else(|_| "pkg-config".into());
    let answer = Command::new(&program)
        .args(["--print-errors", "--variable=libdir", "tmmalloc_core"])
        .output()
        .unwrap_or_else(|error| panic!("cannot run {program}: {error}"));
    assert!(
        answer.status.success(),
        "install tmmalloc, or add its lib/pkgconfig to PKG_CONFIG_PATH:\n{}",
        String::from_utf8_lossy(&answer.stderr)
    );

    let folder = String::from_utf8_lossy(&answer.stdout);
    let kind = match env::var_os("CARGO_FEATURE_STATIC") {
        Some(_) => "static",
        None => "dylib",
    };
    println!("cargo:rustc-link-search=native={}", folder.trim_end());
    println!("cargo:rustc-link-lib={kind}=tmmalloc_core");
}
