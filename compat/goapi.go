package main

import (
	"context"
	"errors"
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"maps"
	"reflect"
	"slices"
	"strings"

	"golang.org/x/exp/apidiff"
	"golang.org/x/tools/go/packages"
)

// A goAPI is the packages of a tree that other modules can import.
type goAPI struct {
	module string
	// public has them by their folder in the module.
	public map[string]*types.Package
	// dependencies has all that they import, by import path.
	dependencies map[string]*types.Package
}

func loadGoAPI(ctx context.Context, tree string) (*goAPI, error) {
	config := &packages.Config{Context: ctx, Dir: tree, Mode: packages.NeedName | packages.NeedTypes | packages.NeedImports | packages.NeedDeps | packages.NeedModule}
	loaded, err := packages.Load(config, "./pkg/...", "./streams/...")
	if err != nil {
		return nil, fmt.Errorf("load the Go packages: %w", err)
	}
	api := &goAPI{public: map[string]*types.Package{}, dependencies: map[string]*types.Package{}}
	for p := range packages.Postorder(loaded) {
		if len(p.Errors) > 0 {
			return nil, fmt.Errorf("load the Go packages: %w", p.Errors[0])
		}
		api.dependencies[p.PkgPath] = p.Types
	}
	for _, p := range loaded {
		api.module = p.Module.Path
		if !strings.Contains(p.PkgPath+"/", "/internal/") {
			api.public[strings.TrimPrefix(p.PkgPath, api.module+"/")] = p.Types
		}
	}
	return api, nil
}

// breaks returns the changes from the released stubs that apidiff finds incompatible.
func (api *goAPI) breaks(stubs map[string]string) ([]string, error) {
	lines, err := api.changes(stubs, func(c apidiff.Change) bool { return !c.Compatible })
	return slices.DeleteFunc(lines, isRaisedFormat), err
}

// isRaisedFormat reports whether a change only raises streams.Format, which is a version and is meant to grow.
func isRaisedFormat(change string) bool {
	var from, to int
	_, err := fmt.Sscanf(change, "Go package streams: Format: value changed from %d to %d", &from, &to)
	return err == nil && to > from
}

func (api *goAPI) changes(stubs map[string]string, wanted func(apidiff.Change) bool) (lines []string, err error) {
	released := &stubImporter{api: api, stubs: stubs, checked: map[string]*types.Package{}}
	for _, folder := range slices.Sorted(maps.Keys(stubs)) {
		old, err := released.Import(api.module + "/" + folder)
		if err != nil {
			return nil, fmt.Errorf("read the released Go package %s: %w", folder, err)
		}
		if api.public[folder] == nil {
			lines = append(lines, "Go package "+folder+" is gone")
			continue
		}
		for _, change := range apidiff.Changes(old, api.public[folder]).Changes {
			if wanted(change) {
				lines = append(lines, "Go package "+folder+": "+change.Message)
			}
		}
	}
	return lines, nil
}

// stubs returns each package's stub, once apidiff has found no difference at all between the two.
func (api *goAPI) stubs() (map[string]string, error) {
	stubs := map[string]string{}
	for folder, p := range api.public {
		text, err := stubOf(p)
		if err != nil {
			return nil, fmt.Errorf("write the stub of %s: %w", folder, err)
		}
		stubs[folder] = text
	}
	differences, err := api.changes(stubs, func(apidiff.Change) bool { return true })
	if err == nil && len(differences) > 0 {
		err = errors.New("the stubs are not true to their packages:\n" + strings.Join(differences, "\n"))
	}
	return stubs, err
}

// jsonNames returns the JSON name of each exported field that has one, since apidiff ignores tags.
func (api *goAPI) jsonNames() facts {
	f := facts{}
	for folder, p := range api.public {
		for _, name := range p.Scope().Names() {
			declared, isType := p.Scope().Lookup(name).(*types.TypeName)
			if !isType || !declared.Exported() {
				continue
			}
			fields, isStruct := declared.Type().Underlying().(*types.Struct)
			for i := 0; isStruct && i < fields.NumFields(); i++ {
				jsonName, _, _ := strings.Cut(reflect.StructTag(fields.Tag(i)).Get("json"), ",")
				if jsonName != "" && fields.Field(i).Exported() {
					f.add("JSON of "+folder+"."+name, fields.Field(i).Name(), jsonName)
				}
			}
		}
	}
	return f
}

// A stubImporter type-checks the released packages. Other modules' packages are taken as the tree has them.
type stubImporter struct {
	api     *goAPI
	stubs   map[string]string
	checked map[string]*types.Package
}

// Import implements types.Importer.
func (s *stubImporter) Import(path string) (*types.Package, error) {
	folder := strings.TrimPrefix(path, s.api.module+"/")
	stub, released := s.stubs[folder]
	switch {
	case s.checked[path] != nil:
		return s.checked[path], nil
	case !released && s.api.dependencies[path] != nil:
		return s.api.dependencies[path], nil
	case !released:
		return nil, fmt.Errorf("the released API has types of %s, which is no longer imported", path)
	}
	files := token.NewFileSet()
	file, err := parser.ParseFile(files, stubFile(folder), stub, parser.SkipObjectResolution)
	if err != nil {
		return nil, err
	}
	config := types.Config{Importer: s, IgnoreFuncBodies: true}
	s.checked[path], err = config.Check(path, files, []*ast.File{file}, nil)
	return s.checked[path], err
}
