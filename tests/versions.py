"""Marks for what the oldest versions that torchpd allows cannot do."""

import sys

import pytest
import torch

BUILDS_MODELS = sys.version_info >= (3, 11)
TRACES_TERMS = torch.__version__ >= "2.13"

builds_models = pytest.mark.skipif(not BUILDS_MODELS, reason="CvxpyLayer needs Python 3.11")
traces_terms = pytest.mark.skipif(not TRACES_TERMS, reason="this torch cannot trace terms")
