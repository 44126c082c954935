//! The sets of bytes that RE2 knows by name.

use std::collections::HashMap;
use std::sync::LazyLock;

use regex_syntax::hir::{Class, ClassBytes, ClassBytesRange, HirKind};

const CATEGORIES: &str = "Any C Cc Cf Co Cs L Ll Lm Lo Lt Lu M Mc Me Mn N Nd Nl No \
    P Pc Pd Pe Pf Pi Po Ps S Sc Sk Sm So Z Zl Zp Zs";

/// These are the scripts of Unicode 15. RE2 accepts no other spelling.
const SCRIPTS: &str = "\
    Adlam Ahom Anatolian_Hieroglyphs Arabic Armenian Avestan Balinese Bamum Bassa_Vah Batak \
    Bengali Bhaiksuki Bopomofo Brahmi Braille Buginese Buhid Canadian_Aboriginal Carian \
    Caucasian_Albanian Chakma Cham Cherokee Chorasmian Common Coptic Cuneiform Cypriot \
    Cypro_Minoan Cyrillic Deseret Devanagari Dives_Akuru Dogra Duployan Egyptian_Hieroglyphs \
    Elbasan Elymaic Ethiopic Georgian Glagolitic Gothic Grantha Greek Gujarati Gunjala_Gondi \
    Gurmukhi Han Hangul Hanifi_Rohingya Hanunoo Hatran Hebrew Hiragana Imperial_Aramaic Inherited \
    Inscriptional_Pahlavi Inscriptional_Parthian Javanese Kaithi Kannada Katakana Kawi Kayah_Li \
    Kharoshthi Khitan_Small_Script Khmer Khojki Khudawadi Lao Latin Lepcha Limbu Linear_A \
    Linear_B Lisu Lycian Lydian Mahajani Makasar Malayalam Mandaic Manichaean Marchen \
    Masaram_Gondi Medefaidrin Meetei_Mayek Mende_Kikakui Meroitic_Cursive Meroitic_Hieroglyphs \
    Miao Modi Mongolian Mro Multani Myanmar Nabataean Nag_Mundari Nandinagari New_Tai_Lue Newa \
    Nko Nushu Nyiakeng_Puachue_Hmong Ogham Ol_Chiki Old_Hungarian Old_Italic Old_North_Arabian \
    Old_Permic Old_Persian Old_Sogdian Old_South_Arabian Old_Turkic Old_Uyghur Oriya Osage \
    Osmanya Pahawh_Hmong Palmyrene Pau_Cin_Hau Phags_Pa Phoenician Psalter_Pahlavi Rejang Runic \
    Samaritan Saurashtra Sharada Shavian Siddham SignWriting Sinhala Sogdian Sora_Sompeng Soyombo \
    Sundanese Syloti_Nagri Syriac Tagalog Tagbanwa Tai_Le Tai_Tham Tai_Viet Takri Tamil Tangsa \
    Tangut Telugu Thaana Thai Tibetan Tifinagh Tirhuta Toto Ugaritic Vai Vithkuqi Wancho \
    Warang_Citi Yezidi Yi Zanabazar_Square";

static UNICODE: LazyLock<HashMap<&[u8], ClassBytes>> = LazyLock::new(|| {
    let names = CATEGORIES.split(' ').chain(SCRIPTS.split(' '));
    names.map(|name| (name.as_bytes(), latin1_part(name))).collect()
});

/// Returns the Latin-1 members of a class. Most have none: `\p{Greek}` is valid, and matches no
/// byte.
fn latin1_part(name: &str) -> ClassBytes {
    let hir = regex_syntax::parse(&format!(r"\p{{{name}}}"));
    let Ok(HirKind::Class(Class::Unicode(set))) = hir.map(|hir| hir.into_kind()) else {
        return ClassBytes::empty();
    };
    ClassBytes::new(set.iter().filter_map(|range| {
        let (start, end) = (u8::try_from(range.start()).ok()?, u8::try_from(range.end()));
        Some(ClassBytesRange::new(start, end.unwrap_or(u8::MAX)))
    }))
}

pub fn unicode(name: &[u8]) -> Option<ClassBytes> {
    UNICODE.get(name).cloned()
}

pub fn perl(letter: u8) -> Option<ClassBytes> {
    match letter {
        b'd' => posix(b"digit"),
        b's' => Some(ranges(b"\t\n\x0c\r  ")),
        b'w' => posix(b"word"),
        _ => None,
    }
}

pub fn posix(name: &[u8]) -> Option<ClassBytes> {
    Some(ranges(match name {
        b"alnum" => b"09AZaz",
        b"alpha" => b"AZaz",
        b"ascii" => b"\0\x7f",
        b"blank" => b"\t\t  ",
        b"cntrl" => b"\0\x1f\x7f\x7f",
        b"digit" => b"09",
        b"graph" => b"!~",
        b"lower" => b"az",
        b"print" => b" ~",
        b"punct" => b"!/:@[`{~",
        b"space" => b"\t\r  ",
        b"upper" => b"AZ",
        b"word" => b"09AZ__az",
        b"xdigit" => b"09AFaf",
        _ => return None,
    }))
}

/// Makes a class from pairs of bytes, each of which is the start and end of a range.
fn ranges(ends: &[u8]) -> ClassBytes {
    ClassBytes::new(ends.as_chunks().0.iter().map(|&[low, high]| ClassBytesRange::new(low, high)))
}

pub fn is_group_name(name: &[u8]) -> bool {
    let is_word = |c: char| c.is_alphabetic() || c.is_ascii_digit() || c == '_';
    !name.is_empty() && name.iter().map(|&byte| char::from(byte)).all(is_word)
}
