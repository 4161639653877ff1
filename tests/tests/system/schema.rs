//! The committed code of the wire's messages follows their schema.

use std::{env, fs};

use gapless_tests::scratch;

#[test]
fn the_messages_are_those_of_the_schema() {
    let schema = xtask::cargo::workspace().join("proto/schema");
    let output =
        if env::var_os("GAPLESS_WRITE_DOCS").is_some() { schema.clone() } else { scratch("messages") };
    tonic_prost_build::configure()
        .out_dir(&output)
        .build_transport(false)
        .bytes(".gapless.v1.Frame")
        .boxed(".gapless.v1.Status.upgrade")
        .boxed(".gapless.v1.Status.usage")
        .compile_fds(protox::compile(["gapless.proto"], [&schema]).unwrap())
        .unwrap();
    let [committed, fresh] = [schema, output].map(|folder| fs::read(folder.join("gapless.v1.rs")).unwrap());
    assert!(committed == fresh, "the schema has changed; run this with GAPLESS_WRITE_DOCS=1");
}
