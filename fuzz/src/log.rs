//! Any bytes give bounded lines, and each is a request at a time that can be counted, or has a reason.
#![no_main]

#[path = "../../src/replay/log/mod.rs"]
mod log;
#[path = "../../src/policy/mod.rs"]
mod policy;

use log::{Body, Input, Inputs, Lines, MAX_LINE_BYTES, Reader};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut inputs = Inputs::default();
    let headers = ["user-agent", "referer", "host", "x-user"].map(Input::header);
    for input in headers.into_iter().chain([Input::DestinationCluster]) {
        inputs.add(input).unwrap();
    }
    let mut reader = Reader::new(&inputs, &["a.b=header:x-user".parse().unwrap()]);
    let Ok(mut lines) = Lines::new(bytes) else { return };
    while let Ok(true) = lines.advance() {
        assert!((1..=MAX_LINE_BYTES + 1).contains(&lines.line().len()));
        let text = String::from_utf8_lossy(lines.line());
        let Ok(line) = reader.read(&text) else { continue };
        assert!(u32::try_from(line.time.0 / 1000).is_ok());
        if let Body::Http(values) = line.body {
            let mut present = values.present.iter();
            assert!(present.all(|(slot, value)| values.carried.has(*slot) && !value.is_empty()));
        }
    }
});
