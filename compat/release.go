package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
)

// A surface is all the facts about one version, by part. Each part is a file of the record.
type surface map[string]facts

const (
	commandsPart  = "commands"
	settingsPart  = "settings"
	streamsPart   = "streams"
	routesPart    = "routes"
	schemasPart   = "schemas"
	requestsPart  = "requests"
	responsesPart = "responses"
	metricsPart   = "metrics"
	jsonNamesPart = "json-names"
)

func parts() []string {
	return []string{commandsPart, settingsPart, streamsPart, routesPart, schemasPart, requestsPart, responsesPart, metricsPart, jsonNamesPart}
}

const (
	// indexFile has the release's commit, and then its Go packages.
	indexFile = "release.txt"
	generated = "Written by make compat-record. Do not edit.\n"
)

// A release is what the record holds.
type release struct {
	commit  string
	surface surface
	// stubs has the exported declarations of each Go package, by its folder in the module.
	stubs map[string]string
}

func stubFile(folder string) string { return "go/" + folder + ".txt" }

// readRelease fails if any file is missing or empty, because the check would then pass without having compared it.
func readRelease(dir fs.FS) (release, error) {
	index, err := fs.ReadFile(dir, indexFile)
	if err != nil {
		return release{}, err
	}
	names := strings.Fields(strings.TrimPrefix(string(index), "# "+generated))
	if len(names) < 2 {
		return release{}, errors.New(indexFile + " must name a commit and its Go packages")
	}
	r := release{commit: names[0], surface: surface{}, stubs: map[string]string{}}
	for _, folder := range names[1:] {
		text, err := fs.ReadFile(dir, stubFile(folder))
		if err != nil {
			return release{}, err
		}
		if len(text) == 0 {
			return release{}, errors.New(stubFile(folder) + " is empty")
		}
		r.stubs[folder] = string(text)
	}
	for _, part := range parts() {
		text, err := fs.ReadFile(dir, part+".txt")
		if err != nil {
			return release{}, err
		}
		if r.surface[part], err = parseFacts(string(text)); err != nil {
			return release{}, fmt.Errorf("%s.txt: %w", part, err)
		}
		if len(r.surface[part]) == 0 {
			return release{}, fmt.Errorf("%s.txt is empty", part)
		}
	}
	return r, nil
}

// write stores the release, and reads it back to be sure that a check can use it.
func (r release) write(dir string) error {
	files := map[string]string{indexFile: "# " + generated + r.commit + "\n" + r.packageList()}
	for folder, stub := range r.stubs {
		files[stubFile(folder)] = stub
	}
	for part, f := range r.surface {
		files[part+".txt"] = "# " + generated + f.text()
	}
	for name, text := range files {
		if err := writeFile(filepath.Join(dir, name), text); err != nil {
			return err
		}
	}
	_, err := readRelease(os.DirFS(dir))
	return err
}

func (r release) packageList() string {
	folders := facts{}
	for folder := range r.stubs {
		folders[folder] = ""
	}
	return folders.text()
}

//nolint:gosec // the developer names the folder
func writeFile(path, text string) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o750); err != nil {
		return err
	}
	return os.WriteFile(path, []byte(text), 0o600)
}
