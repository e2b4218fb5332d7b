"""The matrices first, and then the prevalence given each draw of them."""
