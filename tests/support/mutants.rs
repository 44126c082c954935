//! Damaged copies of good input, for the parsers that `fuzz/` cannot include.

const PIECES: [&str; 20] = [
    "",
    "\"",
    "\\",
    "{",
    "}",
    "[",
    "]",
    ",",
    ":",
    "=",
    "/",
    "%",
    "\n",
    " ",
    "é",
    "-1",
    "0",
    "1e999",
    "4294967296",
    "18446744073709551615",
];

/// Returns the same mutants on every run. The variable `MUTANTS` multiplies their number.
pub fn mutants(seeds: &[&str], count: usize) -> impl Iterator<Item = String> {
    let factor = std::env::var("MUTANTS").map_or(1, |factor| factor.parse().unwrap());
    let mut random = fastrand::Rng::with_seed(1);
    (0..count * factor).map(move |_| {
        let mut text = seeds[random.usize(..seeds.len())].to_owned();
        for _ in 0..random.usize(1..4) {
            let donor = seeds[random.usize(..seeds.len())];
            let piece = if random.bool() {
                PIECES[random.usize(..PIECES.len())]
            } else {
                &donor[span(donor, &mut random)]
            };
            text.replace_range(span(&text, &mut random), piece);
        }
        text
    })
}

fn span(text: &str, random: &mut fastrand::Rng) -> std::ops::Range<usize> {
    let start = random.usize(..=text.len());
    text.floor_char_boundary(start)..text.floor_char_boundary(start + random.usize(..6))
}
