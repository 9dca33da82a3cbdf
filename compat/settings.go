package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"reflect"
	"slices"
	"strconv"
	"strings"
)

// settingFacts gives each key the options of its env tags, which hold its default. It looks
// for the tags in the whole source, so it does not matter which package declares them.
func settingFacts(tree fs.FS, keys []string) (facts, error) {
	options := map[string][]string{}
	visit := func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() || !strings.HasSuffix(path, ".go") || strings.HasSuffix(path, "_test.go") {
			return err
		}
		tags, err := envTags(tree, path)
		for _, tag := range tags {
			key, rest, _ := strings.Cut(tag, ",")
			options[key] = append(options[key], cmp.Or(strings.TrimSpace(rest), "no default"))
		}
		return err
	}
	for _, folder := range []string{"cmd", "internal", "services"} {
		if err := fs.WalkDir(tree, folder, visit); err != nil {
			return nil, fmt.Errorf("read the settings: %w", err)
		}
	}
	f := facts{}
	for _, key := range keys {
		// Several services declare some keys, and a change to any one of them must show.
		distinct := slices.Compact(slices.Sorted(slices.Values(options[key])))
		f["setting LEDGERHOOK_"+key] = strings.Join(distinct, " or ")
	}
	return f, nil
}

func envTags(tree fs.FS, path string) (tags []string, err error) {
	text, err := fs.ReadFile(tree, path)
	if err != nil {
		return nil, err
	}
	file, err := parser.ParseFile(token.NewFileSet(), path, text, parser.SkipObjectResolution)
	if err != nil {
		return nil, err
	}
	for node := range ast.Preorder(file) {
		if field, isField := node.(*ast.Field); isField && field.Tag != nil {
			all, _ := strconv.Unquote(field.Tag.Value) // the parser has checked it
			if tag := reflect.StructTag(all).Get("env"); tag != "" {
				tags = append(tags, tag)
			}
		}
	}
	return tags, nil
}

// streamFacts has each stream's subjects, and those values of the log that are the defaults of settings.
func streamFacts(tree fs.FS) (facts, error) {
	paths, err := fs.Glob(tree, "streams/stream/*.json")
	if err != nil {
		return nil, err
	}
	f := facts{}
	for _, path := range paths {
		var stream struct {
			Name            string   `json:"name"`
			Subjects        []string `json:"subjects"`
			Replicas        int64    `json:"num_replicas"`
			MaxAge          int64    `json:"max_age"`
			MaxBytes        int64    `json:"max_bytes"`
			DuplicateWindow int64    `json:"duplicate_window"`
		}
		text, err := fs.ReadFile(tree, path)
		if err == nil {
			err = json.Unmarshal(text, &stream)
		}
		if err != nil {
			return nil, fmt.Errorf("read %s: %w", path, err)
		}
		owner := "stream " + stream.Name
		for _, subject := range stream.Subjects {
			f.add(owner, "subject "+subject, "")
		}
		if stream.Name == "LEDGER" {
			f.add(owner, "default of LEDGERHOOK_REPLICAS", fmt.Sprint(stream.Replicas))
			f.add(owner, "default of LEDGERHOOK_RETENTION", fmt.Sprint(stream.MaxAge, " ns"))
			f.add(owner, "default of LEDGERHOOK_MAX_BYTES", fmt.Sprint(stream.MaxBytes))
			f.add(owner, "default of LEDGERHOOK_DUPLICATE_WINDOW", fmt.Sprint(stream.DuplicateWindow, " ns"))
		}
	}
	return f, nil
}
