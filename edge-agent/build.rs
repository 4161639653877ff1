//! Has the linker put the functions of `code-order.txt` together, in its order.
//!
//! The kernel maps a program 64 kB at a time, so scattered functions keep nearly all of it in memory.

use std::path::Path;
use std::{env, fs, io};

fn main() -> io::Result<()> {
    println!("cargo::rerun-if-changed=code-order.txt");
    let variable = |name| env::var(name).unwrap_or_default();
    // A linker that someone has chosen, such as mold or gold, may not know the script's commands.
    if variable("PROFILE") != "release" || variable("CARGO_ENCODED_RUSTFLAGS").contains("fuse-ld") {
        return Ok(());
    }
    // Assembly code has no section of its own for each function.
    let mut script = String::from("SECTIONS { .text.hot : {\n*(.text)\n");
    for group in fs::read_to_string("code-order.txt")?.split("\n\n") {
        let names = group.lines().filter(|line| !line.starts_with('#'));
        let sections = String::from_iter(names.map(|name| format!(".text.{name} .text.unlikely.{name}\n")));
        if !sections.is_empty() {
            script += &format!("*({sections})\n");
        }
    }
    let path = Path::new(&variable("OUT_DIR")).join("code-order.ld");
    fs::write(&path, script + "} } INSERT BEFORE .text;\n")?;
    println!("cargo::rustc-link-arg-bins=-T{}", path.display());
    Ok(())
}
