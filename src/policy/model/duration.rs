//! Reads a length of time as people write it, such as `1h 30m`.

use std::time::Duration;

use humantime::DurationError;

/// Each term is parsed alone, because humantime panics on a sum that passes the largest duration by
/// exactly one second.
pub fn parse_duration(text: &str) -> Result<Duration, DurationError> {
    let (mut sum, mut start, mut has_unit) = (Duration::ZERO, 0, false);
    let mut add = |term| {
        let term = humantime::parse_duration(term)?;
        sum = sum.checked_add(term).ok_or(DurationError::NumberOverflow)?;
        Ok(sum)
    };
    for (index, character) in text.char_indices() {
        if has_unit && character.is_ascii_digit() {
            add(&text[start..index])?;
            (start, has_unit) = (index, false);
        }
        has_unit |= character.is_alphabetic();
    }
    // A lone 0 needs no unit, but one that follows another term does.
    match &text[start..] {
        "0" if start > 0 => add("0 "),
        last => add(last),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_reads_what_humantime_does_and_never_panics() {
        for text in ["0", "1h 30m", "1h30m", " 1.5 s 2µs", "2", "1h 0", "1h 2", "", "s", "1x 1s"] {
            assert_eq!(parse_duration(text).ok(), humantime::parse_duration(text).ok(), "{text}");
        }
        let too_long = parse_duration("18446744073709551615s 1000ms");
        assert_eq!(too_long, Err(DurationError::NumberOverflow));
    }
}
