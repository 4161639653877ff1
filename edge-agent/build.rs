//! Has the linker put each group of functions in `code-order.txt` together.
//!
//! The kernel maps a program 64 kB at a time, so scattered functions keep nearly all of it in memory.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs, io};

fn variable(name: &str) -> String {
    env::var(name).unwrap_or_default()
}

fn main() -> io::Result<()> {
    println!("cargo::rerun-if-changed=code-order.txt");
    if variable("PROFILE") != "release" {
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
    let folder = PathBuf::from(variable("OUT_DIR"));
    fs::write(folder.join("code-order.ld"), script + "} } INSERT BEFORE .text;\n")?;
    let flag = format!("-T{}", folder.join("code-order.ld").display());
    if can_link_with(&flag, &folder)? {
        println!("cargo::rustc-link-arg-bins={flag}");
    } else {
        println!(
            "cargo::warning=this linker cannot order the code, so the agent will take about 2 MB more memory"
        );
    }
    Ok(())
}

/// Tries it on an empty program, since linkers such as mold and gold do not know the script's commands.
fn can_link_with(flag: &str, folder: &Path) -> io::Result<bool> {
    fs::write(folder.join("empty.rs"), "fn main() {}")?;
    let mut rustc = Command::new(variable("RUSTC"));
    rustc.arg(folder.join("empty.rs")).arg("--out-dir").arg(folder).args(["--target", &variable("TARGET")]);
    rustc.args(variable("CARGO_ENCODED_RUSTFLAGS").split_terminator('\x1f'));
    rustc.args(env::var("RUSTC_LINKER").map(|linker| format!("-Clinker={linker}")));
    Ok(rustc.arg(format!("-Clink-arg={flag}")).output()?.status.success())
}
