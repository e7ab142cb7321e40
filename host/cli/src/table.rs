//! Aligned columns of text.

use crate::output::escape;

/// Lays out rows under their headings, with every cell escaped.
pub fn table<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let mut lines = vec![headings.map(str::to_owned)];
    lines.extend(rows.into_iter().map(|row| row.map(|cell| escape(&cell))));
    let widths: [usize; N] = std::array::from_fn(|column| {
        lines.iter().map(|line| line[column].chars().count()).max().unwrap_or(0)
    });
    let mut text = String::new();
    for line in &lines {
        for (cell, width) in line.iter().zip(widths).take(N - 1) {
            text += cell;
            text += &" ".repeat(width + 2 - cell.chars().count());
        }
        text += &line[N - 1];
        text.push('\n');
    }
    text
}

/// A cell for a value that may be missing.
pub fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or_else(|| "-".to_owned(), |value| value.to_string())
}

#[cfg(test)]
mod tests {
    use super::table;

    #[test]
    fn cells_align_and_cannot_drive_the_terminal() {
        let rows = [["é\n".to_owned(), "\x1b[2J".to_owned()], ["long one".into(), "x".into()]];
        assert_eq!(table(["A", "B"], rows), "A         B\né\\n       \\u{1b}[2J\nlong one  x\n");
    }
}
