//! The cells of a column under `--numbers`, as JSON numbers with the same digits.

use super::Decimal;

const AMBIGUOUS: &str =
    "could have a decimal point or a thousands separator; give --decimal point or --decimal comma";

/// How one column writes its numbers.
pub struct Numbers {
    /// The separator that the user has named.
    decimal: Option<Decimal>,
    /// Tables with semicolons come from places that write `1.250` for 1250. So there a point is in
    /// doubt, until the column has had one that can only be decimal.
    is_point_doubtful: bool,
}

impl Numbers {
    pub fn new(decimal: Option<Decimal>, delimiter: u8) -> Self {
        Self { decimal, is_point_doubtful: delimiter == b';' }
    }

    /// An error says what is wrong with the cell.
    pub fn read(&mut self, cell: &str) -> Result<String, &'static str> {
        // Swedish and Finnish programs write a true minus sign.
        let text = cell.replace('\u{2212}', "-");
        let with_point = || without_groups(&text, '.', ',').filter(|it| is_json(it));
        let with_comma = || without_groups(&text, ',', '.').filter(|it| is_json(it));
        let number = match self.decimal {
            Some(Decimal::Point) => with_point(),
            Some(Decimal::Comma) => with_comma(),
            None if self.is_point_doubtful && is_grouped(&text, '.') => return Err(AMBIGUOUS),
            None => is_json(&text).then(|| text.clone()),
        };
        self.is_point_doubtful &= !text.contains('.');
        number.ok_or_else(|| match with_point().or_else(with_comma) {
            Some(_) => "has separators; say which is the decimal one, with --decimal point or --decimal comma",
            None => "is no plain number, such as -1234.5; mend it, or leave the column out of --numbers",
        })
    }
}

fn is_json(number: &str) -> bool {
    number.parse::<serde_json::Number>().is_ok()
}

/// Whether it is a whole number with this separator between its thousands.
fn is_grouped(text: &str, separator: char) -> bool {
    let digits = text.strip_prefix('-').unwrap_or(text);
    let is_digits = |group: &str| group.bytes().all(|byte| byte.is_ascii_digit());
    digits.split_once(separator).is_some_and(|(first, rest)| {
        let is_start = (1..=3).contains(&first.len()) && !first.starts_with('0');
        is_start
            && is_digits(first)
            && rest.split(separator).all(|it| it.len() == 3 && is_digits(it))
    })
}

/// The text with a decimal point and no thousands separators. `None` if one is out of place.
fn without_groups(text: &str, decimal: char, thousands: char) -> Option<String> {
    let (whole, fraction) = text.split_at(text.find(decimal).unwrap_or(text.len()));
    let separators = [thousands, ' ', '\u{A0}', '\u{202F}', '\'', '’'];
    let whole = match separators.into_iter().find(|&separator| is_grouped(whole, separator)) {
        Some(separator) => whole.replace(separator, ""),
        None => whole.to_owned(),
    };
    let is_plain = !whole.contains(thousands) && !fraction.contains(thousands);
    is_plain.then(|| whole + &fraction.replacen(decimal, ".", 1))
}
