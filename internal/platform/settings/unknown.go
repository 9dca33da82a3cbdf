package settings

import (
	"maps"
	"reflect"
	"regexp"
	"slices"
	"strings"
)

// Keys lists the settings that the config structs read, in their order.
func Keys(configs ...any) []string {
	keys := []string{"CONFIG"}
	var walk func(reflect.Type)
	walk = func(t reflect.Type) {
		for field := range t.Fields() {
			key, _, _ := strings.Cut(field.Tag.Get("env"), ",")
			if key == "" && field.Type.Kind() == reflect.Struct {
				walk(field.Type)
			} else if key != "" && !slices.Contains(keys, key) {
				keys = append(keys, key)
			}
		}
	}
	for _, config := range configs {
		walk(reflect.TypeOf(config))
	}
	return keys
}

// Unknown lists the LEDGERHOOK_ variables that are none of the keys, and so are
// probably misspelt.
func (s *Source) Unknown(keys []string) []string {
	// Kubernetes sets these in every pod, for each Service named ledgerhook-something.
	injected := regexp.MustCompile(`_(SERVICE_(HOST|PORT)|PORT$|PORT_\d)`)
	return slices.DeleteFunc(slices.Sorted(maps.Keys(s.env)), func(name string) bool {
		key, ours := strings.CutPrefix(name, Prefix)
		return !ours || slices.Contains(keys, strings.TrimSuffix(key, "_FILE")) || injected.MatchString(name)
	})
}
