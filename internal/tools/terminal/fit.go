package terminal

import (
	"slices"
	"strings"
	"unicode"

	"golang.org/x/text/width"
)

const (
	gap = "  "
	// wideColumn is the width above which a column is moved before the narrow ones to its right. A time is just within it.
	wideColumn = 20
)

// fit lays a table out in lines of at most limit columns, and cuts nothing. Columns that do not fit are moved under
// their row, each with its title. A line is longer than limit only if a word or the first column is. titles may be empty.
func fit(titles []string, rows [][]string, limit int) (lines []string) {
	widths := columnWidths(append([][]string{titles}, rows...))
	if len(titles) == 0 {
		for _, row := range rows {
			lines = append(lines, fitUntitled(row, widths, limit)...)
		}
		return lines
	}
	kept := columnsToKeep(widths, limit)
	lines = append(lines, align(titles, widths, kept))
	for _, row := range rows {
		lines = append(lines, align(row, widths, kept))
		below := flow{limit: limit}
		for i, cell := range row {
			if slices.Contains(kept, i) || cell == empty {
				continue
			}
			if i < len(titles) {
				cell = strings.ToLower(titles[i]) + ": " + cell
			}
			below.addCell(cell)
		}
		lines = append(lines, below.lines...)
	}
	return lines
}

// fitUntitled lays out a row of a table without a heading, such as a name and its value, by wrapping it at spaces.
func fitUntitled(row []string, widths []int, limit int) []string {
	line := align(row, widths, firstColumns(len(row)))
	if displayWidth(line) <= limit || len(row) < 2 {
		return []string{line}
	}
	wrapped := flow{limit: limit, lines: []string{pad(row[0], widths[0])}, indent: widths[0] + len(gap)}
	for _, cell := range row[1:] {
		wrapped.addWords(cell, gap)
	}
	return wrapped.lines
}

func columnWidths(rows [][]string) (widths []int) {
	for _, row := range rows {
		for i, cell := range row {
			if i == len(widths) {
				widths = append(widths, 0)
			}
			widths[i] = max(widths[i], displayWidth(cell))
		}
	}
	return widths
}

func firstColumns(n int) []int {
	columns := make([]int, n)
	for i := range columns {
		columns[i] = i
	}
	return columns
}

// columnsToKeep returns the columns that stay in line, which always include the first. It gives up the wide columns
// first, and then the narrow ones, each from the right.
func columnsToKeep(widths []int, limit int) []int {
	kept := firstColumns(len(widths))
	for len(kept) > 1 {
		total, moved := -len(gap), len(kept)-1
		for place, column := range kept {
			total += widths[column] + len(gap)
			if place > 0 && widths[column] > wideColumn {
				moved = place
			}
		}
		if total <= limit {
			break
		}
		kept = slices.Delete(kept, moved, moved+1)
	}
	return kept
}

func align(row []string, widths, columns []int) string {
	var cells []string
	for _, column := range columns {
		if column < len(row) {
			cells = append(cells, pad(row[column], widths[column]))
		}
	}
	return strings.TrimRight(strings.Join(cells, gap), " ")
}

func pad(cell string, to int) string { return cell + strings.Repeat(" ", to-displayWidth(cell)) }

// A flow fills indented lines with text.
type flow struct {
	limit int
	// indent is where a new line starts, if its first word has room there. Otherwise the line starts after one gap.
	indent int
	lines  []string
}

// addCell adds a cell in one piece if a line can hold it, and otherwise wraps it from the start of a new line.
func (f *flow) addCell(cell string) {
	if len(gap)+displayWidth(cell) <= f.limit {
		f.add(cell, gap)
		return
	}
	first, rest, hasMore := strings.Cut(cell, " ")
	f.startLine(first)
	if hasMore {
		f.addWords(rest, " ")
	}
}

func (f *flow) addWords(text, separator string) {
	for word := range strings.SplitSeq(text, " ") {
		f.add(word, separator)
		separator = " "
	}
}

func (f *flow) add(text, separator string) {
	last := len(f.lines) - 1
	if last < 0 || displayWidth(f.lines[last]+separator+text) > f.limit {
		f.startLine(text)
		return
	}
	f.lines[last] += separator + text
}

func (f *flow) startLine(text string) {
	indent := max(f.indent, len(gap))
	if indent+displayWidth(text) > f.limit {
		indent = len(gap)
	}
	f.lines = append(f.lines, strings.Repeat(" ", indent)+text)
}

// displayWidth returns how many columns of a terminal the text takes.
func displayWidth(text string) (columns int) {
	for _, r := range text {
		switch kind := width.LookupRune(r).Kind(); {
		case unicode.In(r, unicode.Mn, unicode.Me, unicode.Cf):
		case kind == width.EastAsianWide || kind == width.EastAsianFullwidth:
			columns += 2
		default:
			columns++
		}
	}
	return columns
}
