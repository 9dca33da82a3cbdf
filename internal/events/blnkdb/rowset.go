package blnkdb

import (
	"cmp"
	"slices"
)

// maxGaps bounds a rowSet's size in the checkpoint.
const maxGaps = 1000

// A rowSet is the ids of a table's rows that have been dealt with.
//
// The highest id is not enough, because ids are given out before the commit: a slow
// transaction's row appears below it later. So the set remembers the gaps. Most come
// from rollbacks and never fill, and only the newest are kept.
type rowSet struct {
	// Floor is the id up to which the gaps have been forgotten.
	Floor int64 `json:"floor,omitzero"`
	Max   int64 `json:"max"`
	// Gaps are in order, and each has its first and its last id.
	Gaps [][2]int64 `json:"gaps,omitempty"`
}

// gapOf returns the index of the gap that has the id.
func (s *rowSet) gapOf(id int64) (int, bool) {
	i, _ := slices.BinarySearchFunc(s.Gaps, id, func(gap [2]int64, id int64) int { return cmp.Compare(gap[1], id) })
	return i, i < len(s.Gaps) && s.Gaps[i][0] <= id
}

// lacks reports whether the id is known not to be in the set.
func (s *rowSet) lacks(id int64) bool {
	_, inGap := s.gapOf(id)
	return id > s.Max || inGap
}

// has reports whether the id is known to be in the set. Up to Floor, neither is known.
func (s *rowSet) has(id int64) bool { return id > s.Floor && !s.lacks(id) }

func (s *rowSet) add(id int64) {
	if id > s.Max {
		if id > s.Max+1 {
			s.Gaps = append(s.Gaps, [2]int64{s.Max + 1, id - 1})
		}
		s.Max = id
	} else if i, inGap := s.gapOf(id); inGap {
		parts := [][2]int64{{s.Gaps[i][0], id - 1}, {id + 1, s.Gaps[i][1]}}
		s.Gaps = slices.Replace(s.Gaps, i, i+1, slices.DeleteFunc(parts, func(gap [2]int64) bool { return gap[0] > gap[1] })...)
	}
	if len(s.Gaps) > maxGaps {
		s.Floor, s.Gaps = s.Gaps[0][1], s.Gaps[1:]
	}
}

// lowestLacked is the smallest id for which lacks is true.
func (s *rowSet) lowestLacked() int64 {
	if len(s.Gaps) > 0 {
		return s.Gaps[0][0]
	}
	return s.Max + 1
}

func (s *rowSet) clone() rowSet {
	return rowSet{Floor: s.Floor, Max: s.Max, Gaps: slices.Clone(s.Gaps)}
}
