title: RIS-enabled SISO localization
author: the ris-siso contributors
copyright: "2026"
only_build_toc_files: true
exclude_patterns: [_build, .venv, "**.ipynb_checkpoints", results, tests, README.md]
execute:
  execute_notebooks: "off" # papermill has run them
bibtex_bibfiles: [book/references.bib]
parse:
  myst_enable_extensions: [colon_fence, dollarmath, deflist]
repository:
  url: "" # such as https://github.com/you/ris-siso; each chapter then gets a button that opens it on Binder
  branch: main
launch_buttons:
  notebook_interface: jupyterlab
sphinx:
  extra_extensions: [sphinx.ext.autodoc, sphinx-mathjax-offline, ris_siso.book.build.launch]
  config:
    html_static_path: [book/_static]
    html_css_files: [book.css]
    html_js_files: [fit-equations.js, save-notebook.js]
    templates_path: [book/_templates]
    nb_code_prompt_show: Show the code
    nb_code_prompt_hide: Hide the code
    nb_render_markdown_format: myst
    nb_merge_streams: true
    autodoc_member_order: bysource
    autodoc_typehints: none
    autodoc_preserve_defaults: true
    default_role: literal
    bibtex_reference_style: author_year
