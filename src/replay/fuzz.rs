//! Fuzzes the log readers.
//!
//! Any bytes give bounded lines, and each is a request at a time that can be counted, or has a
//! reason. The first line is also tried as a `--field`.

use super::log::{Body, Field, Inputs, Lines, MAX_LINE_BYTES, Reader, Records};
use super::{Options, needs, translate};
use crate::envoy::Gateway;
use crate::fuzzing::POLICY;

pub fn run(bytes: &[u8]) {
    let mut fields: Vec<Field> = vec!["a.b=header:x-user".parse().unwrap()];
    if let Some(Ok(field)) = String::from_utf8_lossy(bytes).lines().next().map(str::parse::<Field>)
    {
        let again: Field = format!("{}={}", field.name, field.input.spelling()).parse().unwrap();
        assert_eq!((&again.name, &again.input), (&field.name, &field.input));
        fields.push(field);
    }
    let mut inputs = Inputs::default();
    let trusted_hops = bytes.len() as u32 % 3;
    let gateway = Gateway::of_rules(&POLICY, trusted_hops);
    let needs = [needs::Needs::new(&POLICY, &gateway, &fields, &mut inputs).unwrap()];
    let options = Options { trusted_hops, ..Options::default() };
    let mut translator = translate::Translator::new(&needs, &inputs, &options);
    let (reader, mut records) = (Reader::new(&inputs, &fields), Records::default());

    let Ok(mut lines) = Lines::new(bytes) else { return };
    while let Ok(true) = lines.advance() {
        assert!((1..=MAX_LINE_BYTES + 1).contains(&lines.line().len()));
        let text = String::from_utf8_lossy(lines.line());
        let Ok(line) = reader.read(&text) else { continue };
        assert!(u32::try_from(line.time.0 / 1000).is_ok());
        if let Body::Http(values) = &line.body {
            let mut present = values.present.iter();
            assert!(present.all(|(slot, value)| values.carried.has(*slot) && !value.is_empty()));
        }
        let mut record = Vec::new();
        records.pack(&line, &text, &mut record);
        let (_, body) = records.unpack(&record, &reader).unwrap();
        assert_eq!(format!("{body:?}"), format!("{:?}", line.body));
        translator.event(&body);
    }
}
